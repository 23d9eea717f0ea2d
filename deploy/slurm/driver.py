"""Run `dask-rare run` on workers that are SLURM jobs.

    DASK_CONFIG=dask.yaml python driver.py --jobs 4 model.py:event --checkpoint run.zarr

Any argument that is not listed here goes to `dask-rare run`.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import dask
from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import Client, Status

from dask_rare.cli.commands import main as dask_rare


def say(message):
    print(message, file=sys.stderr, flush=True)


def stop(number, frame):
    signal.signal(number, lambda *_: None)  # a second one must not cut the tidying short
    sys.exit(128 + number)


class WorkerJob(SLURMJob):
    """If ``sbatch`` refuses it, as over a quota, it counts as lost and the run goes on."""

    async def start(self):
        try:
            await super().start()
        except RuntimeError as error:
            say(f"SLURM refused a worker job: {str(error).rpartition('stderr:')[2].strip()}")
            self.status = Status.running


def count_jobs(name):
    """How many jobs of this name wait or run; None if SLURM does not answer."""
    command = ["squeue", "--me", "--noheader", "--format=%i", f"--name={name}"]
    listed = subprocess.run(command, capture_output=True, text=True, check=False)
    return None if listed.returncode else len(listed.stdout.split())


def replace_lost_jobs(cluster, options, done):
    """Dask-jobqueue submits each job once, and would wait for ever when all have ended."""
    submitted, most = options.jobs, options.jobs + options.replacements
    while not done.wait(options.poll):
        if (alive := count_jobs(cluster.job_name)) is None:
            continue
        if more := min(max(options.jobs - alive, 0), most - submitted):
            say(f"{alive} of {options.jobs} worker jobs are left. Submitting {more} more.")
            submitted += more
            submit(cluster, submitted)
        elif not alive:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR2)
            return


def submit(cluster, total):
    """Bring the jobs ever submitted up to ``total``."""

    async def scale():
        cluster.scale(jobs=total)
        await cluster

    cluster.sync(scale)


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--jobs", type=int, default=4, help="worker jobs to keep (4)")
    parser.add_argument(
        "--replacements", type=int, help="most jobs to submit for ones that end (twice --jobs)"
    )
    parser.add_argument("--poll", type=float, default=60, help="seconds between squeue calls (60)")
    options, rest = parser.parse_known_args()
    if options.replacements is None:
        options.replacements = 2 * options.jobs
    if options.jobs < 1 or options.replacements < 0 or options.poll <= 0:
        parser.error("--jobs and --poll must be positive, and --replacements not negative")
    if {"--workers", "--scheduler"} & {argument.partition("=")[0] for argument in rest}:
        parser.error("the workers are SLURM jobs: give --jobs, not --workers or --scheduler")
    if dask.config.get("jobqueue.slurm.cores") is None:
        parser.error("set DASK_CONFIG to a file like dask.yaml, which describes a worker job")
    return options, rest


def main():
    options, rest = parse()
    logs = Path(dask.config.get("jobqueue.slurm.log-directory") or ".")
    logs.mkdir(parents=True, exist_ok=True)
    gone = f"Error: Every worker job has ended, and so have their replacements. See {logs}/."
    signal.signal(signal.SIGUSR2, lambda *_: sys.exit(gone))
    signal.signal(signal.SIGTERM, stop)
    # Otherwise Dask submits some lost jobs again by itself, which would spoil the count.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "1000 days"})
    name = f"dask-rare-{os.environ.get('SLURM_JOB_ID') or f'pid{os.getpid()}'}"
    # Without TLS, anyone on the cluster could run code as you through the scheduler.
    with SLURMCluster(job_name=name, job_cls=WorkerJob, security=True) as cluster, Client(cluster):
        submit(cluster, options.jobs)
        if not (accepted := sum(bool(job.job_id) for job in cluster.workers.values())):
            sys.exit("Error: SLURM refused every worker job. Check dask.yaml.")
        say(f"Submitted {accepted} worker jobs named {name}.")
        port = cluster.scheduler_info["services"]["dashboard"]
        say(f"The dashboard is on port {port} of {socket.gethostname()}.")
        done = threading.Event()
        keeper = threading.Thread(target=replace_lost_jobs, args=(cluster, options, done))
        keeper.start()
        try:
            dask_rare(["run", *rest], prog_name="dask-rare")
        finally:
            signal.signal(signal.SIGUSR2, signal.SIG_IGN)
            done.set()
            keeper.join()


if __name__ == "__main__":
    main()
