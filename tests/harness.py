"""What the common tests run. Each file in ``cases/`` may list:

``CASES``: small, quick questions with known answers.
``GENERAL``: quick methods that estimate any event of a model, by name, to about 25% at 1e-5.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import pytest
from scipy import stats

from tests import cases


@dataclass(frozen=True)
class Case:
    """``ask(**options)`` gives a `Result` whose relative error is at most ``error``.

    ``chunks`` must cut its work into a few uneven blocks.
    """

    name: str
    ask: Callable
    truth: float
    error: float
    chunks: int


def _modules():
    found = pkgutil.iter_modules(cases.__path__)
    return [importlib.import_module(f"tests.cases.{module.name}") for module in found]


def all_cases():
    listed = [case for module in _modules() for case in getattr(module, "CASES", [])]
    return [pytest.param(case, id=case.name) for case in listed]


def general_methods():
    listed = [item for module in _modules() for item in getattr(module, "GENERAL", {}).items()]
    return [pytest.param(method, id=name) for name, method in listed]


def assert_agrees(result, truth, error):
    """Within four of its own standard errors of the truth, and that error is itself small."""
    assert result.status == "complete"
    assert result.rel_error <= error
    low, high = result.confidence_interval(1 - 6.3e-5)
    assert low <= truth <= high, f"{result} misses {truth}"


def covers(result, truth, level=0.95):
    low, high = result.confidence_interval(level)
    return low <= truth <= high


def assert_covers(held):
    """95% intervals that hold this seldom would do so by chance under once in 200 times."""
    test = stats.binomtest(int(sum(held)), len(held), 0.95, alternative="less")
    assert test.pvalue > 0.005, f"{sum(held)} of {len(held)} intervals hold"


class Interruption(Exception):
    pass


def interrupt_after(steps):
    """A progress callback that ends the run once it has taken this many steps."""
    seen = []

    def callback(result):
        seen.append(result)
        if len(seen) > steps:
            raise Interruption

    return callback
