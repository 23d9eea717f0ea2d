"""Every public name has the numpydoc sections that apply to it, and examples that run."""

import doctest
import inspect
import re
from operator import attrgetter

import pytest

import dask_rare as dr
from dask_rare.engine.method import Method

MEMBERS = {
    "MarkovChain": ["cost", "reaches"],
    "Network": ["disconnected"],
    "Process": ["final"],
    "RepairableSystem": ["goes_down", "time_to_failure"],
    "Result": ["confidence_interval", "plot", "samples", "to_dict", "to_pandas"],
    "truncated": dr.truncated.__all__,
}
NAMES = [*dr.__all__, *(f"{owner}.{name}" for owner in MEMBERS for name in MEMBERS[owner])]


def sections(public):
    """The text under each heading. A docstring that is only inherited does not count."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(public.__doc__ or ""), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """The names that a section describes: ``a, b : float`` gives two, and ``*rest`` one."""
    heads = re.findall(r"^(\S.*?)(?: :.*)?$", section, re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def arguments(public):
    function = public.__init__ if inspect.isclass(public) else public
    if public is dr.Result or not inspect.isfunction(function):  # users never build a Result
        return set()
    return set(inspect.signature(function).parameters) - {"self"}


@pytest.mark.parametrize("name", [name for name in NAMES if name != "truncated"])
def test_sections(name):
    public = attrgetter(name)(dr)
    found, wanted = sections(public), {"Examples"}
    if inspect.isfunction(public):
        wanted.add("Returns")
    if inspect.isclass(public) and issubclass(public, Method):
        wanted |= {"Notes", "References"}
    assert wanted <= {heading for heading, text in found.items() if text.strip()}
    assert entries(found.get("Parameters", "")) == arguments(public)


def test_result_describes_every_attribute():
    properties = [name for name, x in vars(dr.Result).items() if isinstance(x, property)]
    public = {name for name in (*dr.Result.__annotations__, *properties) if name[0] != "_"}
    assert entries(sections(dr.Result)["Attributes"]) == public


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_examples_run_with_nothing_imported(name):
    text = attrgetter(name)(dr).__doc__
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
