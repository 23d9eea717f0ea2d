"""What failed calls mean for a run and for its result."""

import math

from dask_rare.engine.method import Summary
from dask_rare.models.failures import Failures
from dask_rare.models.subject import Question
from dask_rare.results.estimates import Estimate, WithGap

_NEGLIGIBLE_SHARE = 0.01  # of the value: half the default error, and added to the interval
_NEGLIGIBLE_UNSEEN = 1e-9  # before the event is seen, only the far reach of a search is excused
_FEW_FAILURES = 8  # once this many have failed twice and none has passed, failures are believed


def negligible(question: Question, summary: Summary, before: float) -> float:
    """The log-probability of a region in which a failure does not stop the run.

    An estimate from one or two effective draws may be far too low, so it lowers nothing.
    """
    if question.kind == "expectation":  # no bound is known on the score there
        return -math.inf
    if question.probability:
        return math.log(_NEGLIGIBLE_SHARE) + math.log(question.probability)
    if (found := summary.estimate).seen():
        share = math.log(_NEGLIGIBLE_SHARE) + found.log_point()
        return share if found.relative_error() < 1 else max(share, before)
    if summary.log_guess > -math.inf:
        return max(math.log(_NEGLIGIBLE_SHARE) + summary.log_guess, math.log(_NEGLIGIBLE_UNSEEN))
    top = _NEGLIGIBLE_SHARE * found.interval(0.95)[1]
    return math.log(min(top, _NEGLIGIBLE_UNSEEN)) if top > 0 else -math.inf


def may_be_passing(failures: Failures) -> bool:
    """Whether a failure may be a mishap, which a search must not take for a failure mode."""
    return bool(failures.passing) or failures.count < _FEW_FAILURES


def allowing_for(failures: Failures, found: Estimate, kind: str) -> Estimate:
    has_gap = failures.far and kind == "probability"
    return WithGap(found, math.exp(failures.log_excused)) if has_gap else found


def details(failures: Failures, summary: Summary) -> dict[str, float]:
    found = {"failed_region_probability": math.exp(failures.log_excused)} if failures.far else {}
    if failures.decided and summary.both_ways:
        found["value_if_safe"], found["value_if_event"] = summary.both_ways
    return found


def warnings(failures: Failures, calls: int, summary: Summary, kind: str) -> list[str]:
    messages = []
    if failures.decided:
        both = "Run with the other setting too: the truth lies between."
        if summary.both_ways:
            both = "The value is {:.4g} if they are safe, and {:.4g} if they are in the event."
        messages.append(
            f"The score failed at {failures.decided:,} of {calls:,} calls, and on_failure decided "
            f"those points. {both.format(*summary.both_ways or ())}"
        )
    if failures.passing:
        messages.append(
            f"The score failed at {failures.passing:,} of {calls:,} calls, but not when it was "
            "called there again, so those scores were used. Give Model more retries."
        )
    if failures.far and kind == "expectation":
        messages.append(
            f"The score failed at {failures.far:,} calls while its tails were searched, far out "
            f"in a region of probability {math.exp(failures.log_excused):.2g}, which is left out."
        )
    elif failures.far:
        messages.append(
            f"The score failed at {failures.far:,} of {calls:,} calls, far out in a region of "
            f"probability {math.exp(failures.log_excused):.2g}. The value counts them as safe; if "
            "they are not, the event's probability is higher by no more than that."
        )
    return messages
