"""Try run.sbatch and driver.py on a throw-away SLURM of one node.

    python deploy/slurm/trial.py

A run loses a worker job, meets its time limit and is requeued, and must then give the bits of an
unbroken local run. A broken model and workers that cannot start must each fail, and not requeue.
It needs Linux, SLURM's and MUNGE's programs, dask-jobqueue, cryptography and psutil.
"""

import json
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import yaml
from one_node import Failure, OneNode

HERE = Path(__file__).absolute().parent
RUN = ["--method=splitting", "--n=20000", "--chunks=5000", "--set=keep=0.3", "--seed=1", "--json"]
STARTED = time.monotonic()

MODELS = '''
import os, time
import dask_rare as dr
from model import inputs, margin

def paced(strength, load):
    """Slow, and then stuck, for as long as the trial says."""
    time.sleep(0.3 * os.path.exists("slow"))
    while os.path.exists("stuck"):
        time.sleep(0.1)
    return margin(strength, load)

def diverging(strength, load):
    raise ArithmeticError("the solver diverged")

event = dr.Model(paced, inputs) < 0
broken = dr.Model(diverging, inputs) < 0
'''


def say(message: str) -> None:
    print(f"{time.monotonic() - STARTED:4.0f} s  {message}", flush=True)


def require(holds: object, message: str) -> None:
    if not holds:
        raise Failure(message)


def prepare(folder: Path) -> None:
    """The user's folder: the recipe as it is, with small worker jobs on the loopback interface."""
    for path in (HERE / "run.sbatch", HERE / "driver.py", HERE.parent / "model.py"):
        shutil.copy(path, folder)
    (folder / "models.py").write_text(MODELS)
    settings = yaml.safe_load((HERE / "dask.yaml").read_text())
    job = settings["jobqueue"]["slurm"]
    job.update(cores=1, processes=1, memory="2GiB", interface="lo", queue=None, account=None)
    for name, prologue in {"dask.yaml": [], "doomed.yaml": ["exit 1"]}.items():
        job["job-script-prologue"] = prologue
        (folder / name).write_text(yaml.safe_dump(settings))


class Job:
    """One submission of run.sbatch."""

    def __init__(self, slurm: OneNode, name: str, *arguments: str, config: str = "dask") -> None:
        self.slurm, self.checkpoint = slurm, slurm.folder / f"{name}.zarr"
        sbatch = ["sbatch", "--parsable", f"--export=ALL,DASK_CONFIG={config}.yaml", "run.sbatch"]
        self.id = slurm.run(*sbatch, self.checkpoint.name, *arguments, "--poll", "1", *RUN)

    def __getitem__(self, field: str) -> str:
        return self.slurm.job(self.id)[field]

    def text(self, kind: str) -> str:
        return (self.slurm.folder / f"dask-rare-{self.id}.{kind}").read_text()

    def workers(self, states: str = "PENDING,RUNNING") -> list[str]:
        chosen = [f"--name=dask-rare-{self.id}", f"--states={states}"]
        return self.slurm.run("squeue", "--noheader", "--format=%i", *chosen).split()

    def saves(self) -> int:
        manifests = self.checkpoint.glob("generation-*/zarr.json")
        return max((int(path.parent.name.split("-")[1]) for path in manifests), default=0)

    def ended(self) -> bool:
        return self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")

    def wait(self, what: str, condition) -> None:
        self.slurm.wait(what, lambda: condition() or self.ended())
        require(condition(), f"Job {self.id} ended before {what}.")

    def require_end(self, state: str, code: int, restarts: int) -> None:
        self.wait("its end", self.ended)
        found = self["JobState"], self["ExitCode"], self["Restarts"]
        require(found == (state, f"{code}:0", str(restarts)), f"Job {self.id} ended as {found}.")
        require(not self.workers(), f"Job {self.id} left worker jobs behind.")


def lose_a_worker(job: Job) -> None:
    def joined() -> list[str]:
        logs = job.slurm.folder.glob(f"logs/dask-rare-{job.id}-*.err")
        return [log.stem.split("-")[-1] for log in logs if "Registered to" in log.read_text()]

    job.wait("two workers and a level", lambda: len(joined()) == 2 and job.saves() >= 1)
    victim, saves = joined()[0], job.saves()
    job.slurm.run("scancel", victim)
    say(f"Cancelled worker job {victim} after save {saves}.")
    job.wait("a new worker job", lambda: len(set(job.workers("RUNNING")) - {victim}) == 2)
    job.wait("more levels", lambda: job.saves() >= saves + 2)
    say(f"The run went on to save {job.saves()}, and the worker job was replaced.")


def shorten(job: Job) -> None:
    """Bring the time limit so near that SLURM's next check, within 30 s, sends the warning."""
    minutes = int(job["RunTime"].split(":")[1]) + 2
    job.slurm.run("scontrol", "update", f"JobId={job.id}", f"TimeLimit={minutes}")


def require_failures(broken: Job, doomed: Job) -> None:
    for job, words in ((broken, "the solver diverged"), (doomed, "Every worker job has ended")):
        job.require_end("FAILED", code=1, restarts=0)
        require(words in job.text("log"), f"The log of job {job.id} does not say {words!r}.")
        say(f"Job {job.id} failed with {words!r}, and was not requeued.")


def trial(slurm: OneNode) -> None:
    slow, stuck = slurm.folder / "slow", slurm.folder / "stuck"
    slow.touch()
    job = Job(slurm, "run", "models.py:event", "--jobs", "2")
    lose_a_worker(job)
    stuck.touch()
    shorten(job)
    broken = Job(slurm, "broken", "models.py:broken", "--jobs", "1")
    doomed = Job(slurm, "doomed", "model.py:event", "--jobs", "1", config="doomed")
    job.wait("the requeue", lambda: job["Restarts"] == "1")
    slurm.run("scontrol", "update", f"JobId={job.id}", "TimeLimit=60")
    saves = job.saves()
    say(f"Requeued at the time limit, after save {saves}.")
    slow.unlink()
    stuck.unlink()
    expected = slurm.run("python", "-m", "dask_rare", "run", "model.py:event", *RUN)
    require_failures(broken, doomed)
    job.require_end("COMPLETED", code=0, restarts=1)
    require(job.saves() > saves, "Nothing was left to do after the requeue.")
    require(job.text("out").strip() == expected, f"A local run gives another answer: {expected}")
    require("Traceback" not in job.text("log"), "The log holds a traceback.")
    say(f"Resumed, and ended at save {job.saves()}: {json.loads(expected)['value']!r}, as locally.")


def report_listeners(slurm: OneNode) -> None:
    programs = {program for program, _, _ in slurm.listeners}
    require({"slurmctld", "slurmd"} < programs, f"Only {programs} were seen listening.")
    addresses = ", ".join(sorted({address for _, address, _ in slurm.listeners}))
    say(f"{len(slurm.listeners)} sockets of {', '.join(sorted(programs))}: all on {addresses}.")


def show_logs(folder: Path) -> None:
    for path in [*sorted(folder.glob("logs/*.err")), *sorted(folder.glob("*.log"), reverse=True)]:
        lines = path.read_text(errors="replace").splitlines()[-25:]
        print(f"--- {path.name}", *lines, sep="\n", file=sys.stderr)


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(prefix="slurm-trial-") as name:
        folder = Path(name)
        prepare(folder)
        try:
            with OneNode(folder) as slurm:
                say(f"{slurm.run('sinfo', '--version')} is up.")
                trial(slurm)
                report_listeners(slurm)
        except Failure as failure:
            show_logs(folder)
            sys.exit(f"Failed: {failure}")
    say("Passed.")


if __name__ == "__main__":
    main()
