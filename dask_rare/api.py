"""The entry points: `estimate`, `tail_quantile`, `expectation` and `load`."""

import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

from dask_rare import checks, methods
from dask_rare.display import calls
from dask_rare.display.progress import watched
from dask_rare.engine.loop import solve
from dask_rare.engine.method import Choice
from dask_rare.engine.run import Goal
from dask_rare.errors import CheckpointError, RareWarning
from dask_rare.methods.auto.method import Auto
from dask_rare.models.chains.chain import MarkovChain
from dask_rare.models.events import Event
from dask_rare.models.model import Model
from dask_rare.models.networks.network import Network
from dask_rare.models.process import Process
from dask_rare.models.repairable.system import RepairableSystem
from dask_rare.models.static import Output
from dask_rare.models.subject import Question, Subject
from dask_rare.results.result import Result
from dask_rare.sampling.answers.explaining import explained
from dask_rare.storage.checkpoint import Checkpoint
from dask_rare.storage.log import read_logs

Progress = bool | Callable[[Result], Any] | None

#: The public methods, by name.
METHODS: dict[str, type[Choice]] = {x: getattr(methods, x) for x in sorted(methods.__all__)}

_ADVICE: tuple[tuple[type, str], ...] = (
    (Network, "Write estimate(network.disconnected(a, b))."),
    (
        RepairableSystem,
        "Write estimate(system.goes_down()) or expectation(system.time_to_failure()).",
    ),
    (MarkovChain, "Write estimate(chain.reaches(...)) or expectation(chain.cost(...))."),
    (Process, "A process has only probabilities: write estimate(process > 3)."),
    (Event, "Leave out the comparison."),
    (FunctionType, "Join a function to its inputs with Model(function, inputs)."),
)


def estimate(
    event: Subject,
    method: Choice | None = None,
    *,
    rel_error: float | None = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    chunks: int | None = None,
    checkpoint: Any = None,
    progress: Progress = None,
) -> Result:
    """Estimate the probability of an event.

    Work runs on the active ``distributed.Client``, or else on Dask's configured local scheduler.

    Parameters
    ----------
    event : event
        A `Model` or a `Process` compared with a number, such events of models combined with | and
        &, or an event of a `Network`, a `MarkovChain` or a `RepairableSystem`.
    method : method, optional
        By default `Auto`. A method given a size runs once, unless ``rel_error`` asks for more.
    rel_error : float, optional
        Go on until the standard error over the value is this small.
    max_calls : int, optional
        The most model calls, counting those made before a checkpoint was resumed.
    max_time : float, optional
        The most seconds for this call. A model call that is under way is not cut short.
    seed : int, optional
        With the same ``chunks``, it gives the same bits on any scheduler and after any resume.
    chunks : int, optional
        Particles per block. The default depends on the problem, never on the cluster.
    checkpoint : path, fsspec URL or zarr store, optional
        Saved after every level or round. Call again with it to resume.
    progress : bool or callable, optional
        By default shown in terminals and notebooks only. A callable gets the `Result` so far.

    Returns
    -------
    Result
        The probability as ``value``, with its error bar. Read its ``status`` and ``warnings`` too.

    Examples
    --------
    A sum of four standard normals exceeds 12 with probability 9.866e-10.

    >>> import dask_rare as dr
    >>> total = dr.Model(lambda x: x.sum(axis=1), 4)
    >>> result = dr.estimate(total > 12, rel_error=0.05, seed=1, progress=False)
    >>> result.status, abs(result.value / 9.866e-10 - 1) < 4 * result.rel_error <= 0.2
    ('complete', True)
    """
    if not isinstance(event, Subject):
        raise _wrong_type("event must be a comparison such as `model > 3`", event)
    if event.kind != "probability":
        raise TypeError(f"{event.title()} is no event: pass it to expectation")
    goal = _goal(rel_error, max_calls, max_time)
    question = Question("probability", event)
    return _answer(question, method, goal, seed, chunks, checkpoint, progress)


def tail_quantile(
    model: Model,
    probability: float,
    method: Choice | None = None,
    *,
    tail: str = "upper",
    rel_error: float | None = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    chunks: int | None = None,
    checkpoint: Any = None,
    progress: Progress = None,
) -> Result:
    """Estimate the score that is passed with a given small probability.

    Parameters
    ----------
    model : Model
        The score and the law of its inputs, not compared with a number.
    probability : float
        The probability of the tail, strictly between 0 and 1.
    method : method, optional
        `Auto` (the default), `Splitting` or `LastParticle`.
    tail : {"upper", "lower"}
        Whether the score exceeds the quantile with that probability, or falls below it.
    rel_error : float, optional
        Go on until the quantile's standard error over its absolute value is this small.
    max_calls, max_time, seed, chunks, checkpoint, progress : optional
        As for `estimate`.

    Returns
    -------
    Result
        The quantile as ``value``, in the score's units, with its error bar.

    Examples
    --------
    A standard normal exceeds 4.753 with probability 1e-6.

    >>> import dask_rare as dr
    >>> normal = dr.Model(lambda x: x[:, 0], 1)
    >>> result = dr.tail_quantile(normal, 1e-6, seed=1, progress=False)
    >>> abs(result.value - 4.753) < 4 * result.standard_error < 0.2
    True
    """
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail must be 'upper' or 'lower', not {tail!r}")
    beyond = _model(model) > float("inf") if tail == "upper" else _model(model) < -float("inf")
    question = Question("quantile", beyond, checks.fraction("probability", probability))
    goal = _goal(rel_error, max_calls, max_time)
    return _answer(question, method, goal, seed, chunks, checkpoint, progress)


def expectation(
    model: Model | Subject,
    method: Choice | None = None,
    *,
    given: Event | None = None,
    rel_error: float | None = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    chunks: int | None = None,
    checkpoint: Any = None,
    progress: Progress = None,
) -> Result:
    """Estimate the mean of a model's score, or of a Markov chain's cost.

    Parameters
    ----------
    model : Model or cost
        A `Model` with ``on_failure="raise"``, or what `MarkovChain.cost` or
        `RepairableSystem.time_to_failure` returns.
    method : method, optional
        By default `Auto`. A method given a size runs once, unless ``rel_error`` asks for more.
    given : event, optional
        An event of models, for the mean in it: ``given=model > 3`` gives an expected shortfall.
        The method is then `Auto`, `Surrogate`, `Splitting` or `MonteCarlo`, and
        ``details["probability"]`` is the event's.
    rel_error : float, optional
        Go on until the standard error over the mean's absolute value is this small.
    max_calls, max_time, seed, chunks, checkpoint, progress : optional
        As for `estimate`.

    Returns
    -------
    Result
        The mean as ``value``, with its error bar.

    Examples
    --------
    >>> import dask_rare as dr
    >>> square = dr.Model(lambda x: x[:, 0] ** 2, 1)
    >>> result = dr.expectation(square, dr.MonteCarlo(100_000), seed=1, progress=False)
    >>> abs(result.value - 1) < 4 * result.standard_error < 0.05
    True
    """
    subject = model if isinstance(model, Subject) else Output(_model(model))
    if subject.kind != "expectation":
        raise TypeError("model must be a Model, not an event: pass an event to estimate")
    if isinstance(model, Model) and model.on_failure != "raise":
        raise ValueError("on_failure must be 'raise' for an expectation, which has no event")
    question = Question("expectation", subject) if given is None else _given(model, given, method)
    goal = _goal(rel_error, max_calls, max_time)
    return _answer(question, method, goal, seed, chunks, checkpoint, progress)


def load(checkpoint: Any) -> Result:
    """Read the result so far from a checkpoint.

    It needs no model and no cluster, and runs no stored code.

    Parameters
    ----------
    checkpoint : path, fsspec URL or zarr store
        What a run was given as ``checkpoint``. That run may still be going.

    Returns
    -------
    Result
        The newest one that was saved whole. An unfinished run has the status ``"running"``.

    Raises
    ------
    CheckpointError
        If there is no checkpoint, or it is damaged beyond recovery or of a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[:, 0], 1) > 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = dr.estimate(event, seed=1, checkpoint=folder, progress=False)
    ...     dr.load(folder) == result
    True
    """
    store = Checkpoint(checkpoint)
    if (result := store.newest(lambda generation: generation.decode("result"))) is None:
        raise CheckpointError(f"There is no checkpoint at {store.name}.")
    for note in store.notes:
        warnings.warn(note, RareWarning, stacklevel=2)
    return result


def load_calls(log: Any) -> Any:
    """The calls in a log, or behind a checkpoint. It needs no model, and runs no code.

    Parameters
    ----------
    log : path, fsspec URL or zarr store
        A model's ``log``, or a checkpoint. A run may still be writing to it.

    Returns
    -------
    pandas.DataFrame
        A row for each call, in the order in which they ended, retries too: the inputs, the outputs,
        ``seconds``, and ``error``, which is None for a call that succeeded.

    Examples
    --------
    >>> import tempfile
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[0], 1, vectorized=False) > 1
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = dr.estimate(event, dr.MonteCarlo(50), checkpoint=folder, progress=False)
    ...     calls = dr.load_calls(folder)
    >>> len(calls), list(calls)
    (50, ['x0', 'score', 'seconds', 'error'])
    """
    return calls.frame(read_logs(log))


def _given(model: Any, event: Any, method: Any) -> Question:
    if not isinstance(event, Event):
        name = type(event).__name__
        raise TypeError(f"given must be an event of models, such as `model > 3`, not {name}")
    if isinstance(method, Choice) and not method.marks_sample:
        others = ", ".join(name for name, one in METHODS.items() if one.marks_sample)
        raise TypeError(f"{type(method).__name__} gives no mean in an event. Use {others}.")
    return Question("probability", event.averaging(_model(model)))


def _model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise _wrong_type("model must be a Model", model)
    return model


def _wrong_type(wanted: str, given: Any) -> TypeError:
    """The error for a first argument of the wrong type, with advice on what to write instead."""
    owner = getattr(given, "__self__", given)  # a method that was never called
    advice = next((text for kind, text in _ADVICE if isinstance(owner, kind)), "")
    return TypeError(f"{wanted}, not {type(given).__name__}. {advice}".strip())


def _goal(rel_error: Any, max_calls: Any, max_time: Any) -> Goal:
    return Goal(
        None if rel_error is None else checks.positive("rel_error", rel_error),
        checks.size("max_calls", max_calls),
        None if max_time is None else checks.positive("max_time", max_time),
    )


def _answer(
    question: Question,
    method: Any,
    goal: Goal,
    seed: int | None,
    chunks: int | None,
    checkpoint: Any,
    progress: Progress,
) -> Result:
    method = Auto() if method is None else method
    if not isinstance(method, Choice):
        raise TypeError(f"method must be a method such as dr.Splitting(), not {method!r}")
    if not method.fits(question):
        others = ", ".join(name for name, one in METHODS.items() if one.fits(question))
        raise TypeError(f"{type(method).__name__} does not fit this {question.kind}. Use {others}.")
    seed, chunks = checks.size("seed", seed, least=0), checks.size("chunks", chunks)
    with watched(progress, question, method, goal) as watch:
        options = {"seed": seed, "chunks": chunks, "checkpoint": checkpoint}
        tick = watch.tick if watch.screens else None
        return solve(
            question, method, goal, show=watch.show, tick=tick, explain=explained, **options
        )
