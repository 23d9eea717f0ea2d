"""A score that runs an external program."""

import codecs
import math
import os
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dask_rare import checks
from dask_rare.models import groups
from dask_rare.models.usercode import Failure, Unusable

_FIELD = re.compile(r"\{\{\s*([^\s{}:]+)\s*(?::([^{}]*?))?\s*\}\}")
#: Fortran writes 1.5D+03, and drops the letter from an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
_STDOUT, _STDERR = "stdout.txt", "stderr.txt"
_QUOTED_CHARACTERS = 300

Text = str | os.PathLike[str]


class Command:
    """A score that fills in templates, runs a program in a new folder, and reads its outputs.

    A run fails if it exits with a code other than 0, takes too long, or lacks an output. Its
    folder is then kept, with ``stdout.txt`` and ``stderr.txt``, and the error names it. A program
    that cannot be started stops the estimate, whatever ``on_failure`` says.

    Parameters
    ----------
    arguments : list of str or Path
        The program and its arguments. No shell reads them. They may hold fields, as templates do.
    outputs : dict, str or callable
        For each output's name, a regular expression whose one group matches the number; the last
        match counts. One expression alone gives a single output. Or ``outputs(folder)``, which
        reads the folder and returns what any score may.
    templates : dict, optional
        For each file to write, its text, or the `pathlib.Path` of a file that holds it. A field
        ``{{name}}`` becomes that input with all its digits, and ``{{name:12.5e}}`` is formatted.
        Inputs without names are ``{{0}}``, ``{{1}}`` and so on. Single braces are left alone.
    output_file : str, optional
        The file that the expressions search, in place of standard output.
    files : list of str or Path, optional
        Files and folders to copy into each run's folder. Workers must see them.
    timeout : float, optional
        Seconds after which the program is killed, with all that it started.
    folder : str or Path, optional
        Where the runs' folders are made. By default, in the system's temporary folder.
    env : dict, optional
        Environment variables to add.

    Examples
    --------
    >>> import dask_rare as dr
    >>> solver = dr.Command(
    ...     ["awk", '{ print "stress =", $1 / $2 }', "bar.txt"],
    ...     templates={"bar.txt": "{{force}} {{area}}"},
    ...     outputs={"stress": r"stress = (\\S+)"},
    ... )
    >>> solver(force=60.0, area=150.0)
    {'stress': 0.4}
    """

    def __init__(
        self,
        arguments: Sequence[Text],
        outputs: Mapping[str, str] | str | Callable[[Path], Any],
        *,
        templates: Mapping[str, Text] | None = None,
        output_file: str | None = None,
        files: Sequence[Text] = (),
        timeout: float | None = None,
        folder: Text | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        groups.require_posix("Command")
        if isinstance(arguments, str | os.PathLike) or not arguments:
            raise TypeError('arguments must be a list, such as ["ngspice", "-b", "filter.cir"]')
        if isinstance(files, str | os.PathLike):
            raise TypeError("files must be a list of paths")
        if not isinstance(templates or {}, Mapping):
            raise TypeError("templates must map each file's name to its text, or to a Path")
        self._arguments = [_argument(word, not place) for place, word in enumerate(arguments)]
        self.__name__ = Path(self._arguments[0]).stem
        self._templates = {_inside(name): _template(x) for name, x in (templates or {}).items()}
        self._outputs = outputs if callable(outputs) else _patterns(outputs)
        self._output_file = _inside(output_file or _STDOUT)
        self._files = [_absolute(path) for path in files]
        self._timeout = math.inf if timeout is None else checks.positive("timeout", timeout)
        self._folder = None if folder is None else _absolute(folder)
        self._env = {name: str(value) for name, value in (env or {}).items()}

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    def require_inputs(self, names: Sequence[str]) -> None:
        """Refuse a field that is no input, and an input that the program would never see."""
        texts = [*self._arguments, *(text for text, _ in self._templates.values())]
        fields = {found[1] for text in texts for found in _FIELD.finditer(text)}
        if unknown := fields.difference(names):
            raise ValueError(f"The field {{{{{min(unknown)}}}}} is none of the inputs {[*names]}.")
        if unused := [name for name in names if name not in fields]:
            raise ValueError(
                f"No template or argument has the field {{{{{unused[0]}}}}}. Give a template "
                "that is in a file as a pathlib.Path: a str is taken for the text itself."
            )

    def __call__(self, x: Sequence[float] = (), /, **inputs: float) -> Any:
        """The outputs at one point, given by name or as a sequence."""
        return self.run({**{str(index): value for index, value in enumerate(x)}, **inputs})

    def run(self, inputs: Mapping[str, float], timeout: float | None = None) -> Any:
        folder = self._prepare(inputs)
        try:
            self._execute(folder, inputs, min(self._timeout, timeout or math.inf))
            outputs = self._read(folder)
        except Unusable:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        except Exception as error:
            kind = "" if isinstance(error, Failure) else f"gave {type(error).__name__}: "
            raise Failure(
                f"ran {self.__name__}, which {kind}{error}{_last_words(folder)}. "
                f"Its files are in {folder}"
            ) from error
        shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _prepare(self, inputs: Mapping[str, float]) -> Path:
        filled = {name: _fill(text, inputs).encode(codec, "surrogateescape")
                  for name, (text, codec) in self._templates.items()}  # fmt: skip
        folder = None
        try:
            if self._folder:
                self._folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"{self.__name__}-", dir=self._folder))
            for path in self._files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            for name, data in filled.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(data)
        except OSError as error:
            if folder:
                shutil.rmtree(folder, ignore_errors=True)
            raise Unusable(f"Cannot prepare a folder for {self.__name__}: {error}") from None
        return folder

    def _execute(self, folder: Path, inputs: Mapping[str, float], seconds: float) -> None:
        words = [_fill(word, inputs) for word in self._arguments]
        options: dict[str, Any] = {"cwd": folder, "env": os.environ | self._env}
        with open(folder / _STDOUT, "wb") as out, open(folder / _STDERR, "wb") as errors:
            try:
                group = groups.ProcessGroup(words, stdout=out, stderr=errors, **options)
            except OSError as error:
                raise Unusable(
                    f"Cannot start the program {words[0]!r} on {os.uname().nodename}: "
                    f"{error.strerror}. It must be installed wherever the model runs."
                ) from None
        try:
            code = _wait(group.process, seconds)
        finally:
            group.end()
        if code != 0:
            raise Failure(f"timed out after {seconds:g} s" if code is None else groups.ending(code))

    def _read(self, folder: Path) -> Any:
        if callable(self._outputs):
            return self._outputs(folder)
        if not (folder / self._output_file).is_file():
            raise Failure(f"wrote no {self._output_file}")
        text = _decoded((folder / self._output_file).read_bytes())[0].replace("\r\n", "\n")
        values = {}
        for name, pattern in self._outputs.items():
            if not (matches := pattern.findall(text)):
                raise Failure(f"wrote nothing like {pattern.pattern!r} in {self._output_file}")
            values[name] = _number(matches[-1])
        return values.get(None, values)


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> int | None:
    """The return code, or None if it is late. `Popen.wait` would poll, up to 50 ms apart."""
    if seconds == math.inf:
        return process.wait()
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    waiter.join(seconds)
    return process.returncode


def _absolute(path: Text) -> Path:
    return Path(path).expanduser().absolute()


def _argument(word: Any, is_program: bool) -> str:
    """Paths are made absolute, since the program runs in another folder."""
    is_local = is_program and os.sep in str(word) and _absolute(word).exists()
    return str(_absolute(word) if is_local or isinstance(word, os.PathLike) else word)


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise ValueError(f"{name} must be a name inside the run's folder: runs share no files")
    return name


def _decoded(data: bytes) -> tuple[str, str]:
    """The text, and the codec that gives the same bytes back. Any code page passes as UTF-8."""
    marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
    codec = marks.get(data[:2], "utf-8")
    return data.decode(codec, "surrogateescape" if codec == "utf-8" else "replace"), codec


def _template(given: Text) -> tuple[str, str]:
    if isinstance(given, str):
        return given, "utf-8"
    try:
        return _decoded(_absolute(given).read_bytes())
    except OSError as error:
        raise ValueError(f"Cannot read the template {given}: {error.strerror}") from None


def _patterns(outputs: Mapping[str, str] | str) -> dict[str | None, re.Pattern[str]]:
    given: dict[Any, Any] = {**outputs} if isinstance(outputs, Mapping) else {None: outputs}
    if not given or not all(isinstance(text, str | re.Pattern) for text in given.values()):
        raise TypeError("outputs must be a regular expression, a dict of them, or a function")
    patterns = {}
    for name, text in given.items():
        try:
            patterns[name] = re.compile(text, re.MULTILINE) if isinstance(text, str) else text
        except re.error as error:
            raise ValueError(f"{text!r} is no regular expression: {error}") from None
        if patterns[name].groups != 1:
            raise ValueError(f"{text!r} needs one group around the number, as in r'x = (\\S+)'")
    return patterns


def _fill(text: str, inputs: Mapping[str, float]) -> str:
    def spell(field: re.Match[str]) -> str:
        if field[1] not in inputs:
            raise Unusable(f"The field {field[0]} is none of the inputs {[*inputs]}.")
        value, form = float(inputs[field[1]]), field[2] or ""
        try:
            return format(int(value) if form.endswith("d") and value.is_integer() else value, form)
        except ValueError as error:
            raise Unusable(f"Cannot write {value!r} as {field[0]}: {error}") from None

    return _FIELD.sub(spell, text)


def _number(text: str) -> float:
    try:
        if not math.isnan(value := float(_FORTRAN_EXPONENT.sub("e", text.strip()))):
            return value
    except ValueError:
        pass
    raise Failure(f"wrote {text!r:.40} where a number should be")


def _last_words(folder: Path) -> str:
    """The end of what a failed program printed, which often says why."""
    for path in filter(Path.is_file, (folder / _STDERR, folder / _STDOUT)):
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _QUOTED_CHARACTERS, 0))
            if words := file.read().decode(errors="replace").split():
                return f", after printing {' '.join(words)!r}"
    return ""
