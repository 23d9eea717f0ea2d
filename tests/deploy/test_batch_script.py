"""When run.sbatch requeues, with stand-ins for the driver and SLURM. trial.py has the real ones."""

import os
import signal
import subprocess
import sys

import pytest

from tests.deploy.machines import DEPLOY, wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")

NOTING = '#!/bin/sh\necho "$(basename "$0") $*" >>slurm\n'
PYTHON = """#!/bin/bash
[[ $1 == driver.py ]] || exec cat saved
echo "$*" >arguments
[[ $SAVES ]] && echo more >>saved
[[ $STATUS ]] && exit "$STATUS"
trap 'kill $!; touch tidied; exit "${ON_TERM:-143}"' TERM
sleep 100 >/dev/null 2>&1 &
touch started
wait
"""


@pytest.fixture
def sit(tmp_path):
    """Run one sitting. Gives its exit code, whether it requeued, and its log."""
    for name, text in {"python": PYTHON, "scontrol": NOTING, "scancel": NOTING}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o700)
    (tmp_path / "slurm").touch()

    def sit(send=None, arguments="run.zarr model.py:event --jobs 2", **variables):
        variables |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
        command = ["bash", DEPLOY / "slurm" / "run.sbatch", *arguments.split()]
        options = {"cwd": tmp_path, "env": variables, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, start_new_session=True, **options) as job:
            if send:
                wait_until((tmp_path / "started").exists)
                (os.kill if send == signal.SIGUSR1 else os.killpg)(job.pid, send)
            log = job.communicate()[1]
        assert (tmp_path / "tidied").exists() == bool(send)
        return job.returncode, "scontrol requeue 7" in (tmp_path / "slurm").read_text(), log

    return sit


def test_the_time_limit_requeues(sit, tmp_path):
    assert sit(signal.SIGUSR1, SAVES="1")[:2] == (0, True)
    assert "--checkpoint run.zarr" in (tmp_path / "arguments").read_text()
    assert "--name=dask-rare-7" in (tmp_path / "slurm").read_text()


@pytest.mark.parametrize("status", [0, 1, 2, 137, 143])
def test_a_run_that_ends_by_itself_is_not_requeued(sit, status):
    assert sit(SAVES="1", STATUS=str(status))[:2] == (status, False)


@pytest.mark.parametrize("status", [0, 1])
def test_nor_is_one_that_ends_just_at_the_limit(sit, status):
    assert sit(signal.SIGUSR1, SAVES="1", ON_TERM=str(status))[:2] == (status, False)


def test_a_cancelled_job_is_not_requeued(sit):
    assert sit(signal.SIGTERM, SAVES="1")[:2] == (143, False)


@pytest.mark.parametrize(
    ("variables", "words"),
    [({}, "nothing was saved"), ({"SAVES": "1", "SLURM_RESTART_COUNT": "19"}, "last of 20")],
)
def test_requeueing_ends(sit, variables, words):
    status, requeued, log = sit(signal.SIGUSR1, **variables)
    assert (status, requeued, words in log) == (1, False, True)


def test_a_checkpoint_is_required(sit):
    assert sit(arguments="model.py:event --jobs 2")[:2] == (2, False)
