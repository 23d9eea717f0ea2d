"""The commands, their options, and how they report errors."""

import dataclasses
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import click

from dask_rare import __version__, api
from dask_rare.cli.cluster import connected, local_cluster, no_solver_left
from dask_rare.cli.targets import resolve, setting
from dask_rare.display import calls, dashboard, page, report
from dask_rare.engine.interrupts import sigterm_exits
from dask_rare.errors import ModelError, RareError, RareWarning
from dask_rare.models.model import Model
from dask_rare.results.result import Result
from dask_rare.storage.files import open_files
from dask_rare.storage.log import Log, read_logs

_INTERRUPTED = 130  # the shell's exit code for Ctrl-C
_CONNECTION = ("connect_timeout", "tls_ca_file", "tls_cert", "tls_key")
_FILE = click.Path(exists=True, dir_okay=False)
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_SECONDS = click.FloatRange(0, 1e9, min_open=True)


class _Whole(click.ParamType):
    """A whole number, also as ``1e6`` or ``1_000_000``."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        with suppress(ValueError, OverflowError):
            if (number := int(value) if str(value).isdigit() else float(value)) == int(number):
                return int(number)
        self.fail(f"{value!r} is not a whole number", param, ctx)


def _spelled(name: str) -> str:
    """``MonteCarlo`` as ``monte-carlo``."""
    return "".join(f"-{c.lower()}" if c.isupper() else c for c in name).lstrip("-")


class _Methods(click.Choice):  # type: ignore[type-arg]
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        bare = value.lower().replace("-", "").replace("_", "")
        known = {choice.replace("-", ""): choice for choice in self.choices}
        return super().convert(known.get(bare, value), param, ctx)


_METHODS = {_spelled(name): method for name, method in api.METHODS.items()}
_json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


@click.group(name="rare")
@click.version_option(__version__)
def main() -> None:
    """Estimate tiny probabilities on Dask."""


@main.command()
@click.argument("target")
@click.option("--method", type=_Methods(list(_METHODS)), default="auto", show_default=True)
@click.option("--n", type=_Whole(), help="The method's size: particles, draws or directions.")
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    help="Another setting of the method: a Python literal, or a name from TARGET's file.",
)
@click.option("--quantile", type=float, help="Find a model's quantile of this tail probability.")
@click.option("--tail", type=click.Choice(["upper", "lower"]), help="The tail for --quantile.")
@click.option("--expectation", is_flag=True, help="Find a model's mean score.")
@click.option("--rel-error", type=float, help="Stop at this standard error over the value.")
@click.option("--max-calls", type=_Whole(), help="Stop at this many model calls.")
@click.option("--max-time", type=float, help="Stop after this many seconds.")
@click.option("--seed", type=_Whole())
@click.option("--chunks", type=_Whole(), help="Particles per block.")
@click.option("--checkpoint", help="A folder or URL to save to. Run again to resume.")
@click.option("--workers", type=click.IntRange(min=1), help="Start this many local workers.")
@click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster.")
@click.option("--connect-timeout", type=_SECONDS, help="Seconds to wait for it. By default, 10.")
@click.option("--tls-ca-file", type=_FILE, help="For tls://, the authority's certificate.")
@click.option("--tls-cert", type=_FILE, help="For tls://, this client's certificate.")
@click.option("--tls-key", type=_FILE, help="For tls://, this client's key.")
@click.option("--progress/--no-progress", default=None, help="By default, on terminals only.")
@_json_option
def run(
    target: str,
    method: str,
    n: int | None,
    settings: tuple[str, ...],
    quantile: float | None,
    tail: str | None,
    expectation: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate the probability of TARGET: model.py:event or package.module:event."""
    if workers and scheduler:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    connection = {name: value for name in _CONNECTION if (value := options.pop(name))}
    if connection and scheduler is None:
        raise click.UsageError("--connect-timeout and the --tls options go with --scheduler.")
    if scheduler == "":  # as from an unset variable: do not quietly run on this machine instead
        raise click.UsageError("--scheduler is empty.")
    if (tail and quantile is None) or (expectation and quantile is not None):
        raise click.UsageError("--tail goes with --quantile, and --expectation with neither.")
    with _plain_errors(), sigterm_exits(), _output_diverted(), ExitStack() as stack:
        subject, namespace = resolve(target)
        given = dict(setting(text, namespace) for text in settings)
        chosen = _build(method, given if n is None else {**given, "n": n})
        if isinstance(subject, Model) and quantile is None and not expectation:
            raise TypeError(
                f"{target} is a model, not an event. Name a comparison such as "
                "`event = model > 3`, or give --quantile or --expectation."
            )
        if workers or scheduler:
            cluster = local_cluster(workers) if workers else connected(str(scheduler), **connection)
            if link := dashboard.link(stack.enter_context(cluster)):
                click.echo(f"Dashboard: {link}", err=True)
        stack.enter_context(no_solver_left())
        if quantile is not None:
            result = api.tail_quantile(subject, quantile, chosen, tail=tail or "upper", **options)
        else:
            is_mean = expectation or getattr(subject, "kind", None) == "expectation"
            result = (api.expectation if is_mean else api.estimate)(subject, chosen, **options)
    _print(result, as_json)


@main.command()
@click.argument("checkpoint")
@_json_option
@click.option("--html", type=_NEW_FILE, help="Write a web page.")
@click.option("--calls", "csv", type=_NEW_FILE, help="Write the log of calls as a CSV file.")
def show(checkpoint: str, as_json: bool, html: Path | None, csv: Path | None) -> None:
    """Print the result so far in CHECKPOINT. With --calls alone, it may be a model's log."""
    with _plain_errors():
        if csv:
            table = calls.columns(read_logs(checkpoint))
            with _writing(csv):
                calls.write_csv(table, csv)
            if not (as_json or html) and Log(open_files(checkpoint)).label() is not None:
                return
        result = api.load(checkpoint)
    if html:
        with _writing(html):
            html.write_text(page.page(result, checkpoint), encoding="utf-8")
    _print(result, as_json)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise click.FileError(str(path), error.strerror) from None


def _build(name: str, given: dict[str, Any]) -> Any:
    fields = dataclasses.fields(_METHODS[name])  # type: ignore[arg-type]
    known = [field.name for field in fields]
    if unknown := [key for key in given if key not in known]:
        has = f"It has: {', '.join(known)}." if known else "Choose another with --method."
        raise TypeError(f"The method {name} has no setting {unknown[0]!r}. {has}")
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in given:
            raise TypeError(f"The method {name} needs --set {field.name}=...")
    return _METHODS[name](**given)


def _print(result: Result, as_json: bool) -> None:
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else report.text(result))


@contextmanager
def _output_diverted() -> Iterator[None]:
    """Keep standard output for the result, whatever the model or a solver that it starts prints."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Warnings as single lines, and a user's mistake as one message, after their own frames."""
    show_other = warnings.showwarning

    def show_warning(message: Any, category: Any, *where: Any, **more: Any) -> None:
        if issubclass(category, RareWarning):
            click.echo(f"Warning: {message}", err=True)
        else:
            show_other(message, category, *where, **more)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    except (RareError, ValueError, TypeError) as error:
        if isinstance(error, ModelError):
            click.echo(error.frames, err=True, nl=False)
        raise click.ClickException(str(error)) from None
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
