"""`dask scheduler` and `dask worker` with the certificates of deploy/tls, on loopback."""

import shutil
import socket
import subprocess
import sys
import time

import dask
import pytest
from click.testing import CliRunner

from dask_rare.cli.commands import main
from tests.deploy.machines import DEPLOY, LOOPBACK, free_port, wait_until

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")

SCRIPT = DEPLOY / "tls" / "make-certificates.sh"
RUN = "--method splitting --n 1000 --chunks 500 --seed 1 --json"


def files(role, folder="ours"):
    return f"--tls-ca-file ours/ca.pem --tls-cert {folder}/{role}.pem --tls-key {folder}/{role}.key"


@pytest.fixture(scope="module")
def address(machines):
    for name in ("ours", "theirs"):
        subprocess.run([SCRIPT, name], cwd=machines.folder, check=True)
    address = f"127.0.0.1:{(port := free_port())}"
    scheduler = f"dask scheduler --protocol tls --port {port} {files('scheduler')}"
    machines.start(scheduler.split() + LOOPBACK)
    wait_until(lambda: ("127.0.0.1", port) in machines.listening())
    return address


@pytest.fixture
def run(machines, monkeypatch):
    monkeypatch.chdir(machines.folder)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(options=""):
        arguments = ["run", f"{DEPLOY}/model.py:event", *RUN.split(), *options.split()]
        return CliRunner().invoke(main, arguments)

    return run


@pytest.mark.slow
def test_a_run_over_tls_gives_the_local_bits(machines, address, run):
    worker = f"dask worker tls://{address} --nthreads 1 {files('worker')}"
    machines.start(worker.split() + LOOPBACK)
    local = run().stdout
    assert '"complete"' in local
    assert run(f"--scheduler tls://{address} {files('client')} --checkpoint run").stdout == local
    settings = {"ca-file": "ca.pem", "client.cert": "client.pem", "client.key": "client.key"}
    with dask.config.set({f"distributed.comm.tls.{k}": f"ours/{v}" for k, v in settings.items()}):
        assert run(f"--scheduler tls://{address}").stdout == local
    assert len(machines.listening()) == 5  # two web servers, scheduler, nanny and worker
    assert {host for host, _ in machines.listening()} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("scheme", "options", "words"),
    [
        ("tls://", "", "admits only clients with a certificate. Give --tls-ca-file"),
        ("tls://", "--tls-ca-file ours/ca.pem", "admits only clients with a certificate"),
        ("tcp://", "", "If it uses TLS, give a tls:// address"),
        ("tls://", files("client", "theirs"), "it refused this client"),
        ("", files("client", "theirs"), "it refused this client"),
        ("tls://", files("client").replace("ours", "theirs"), "its certificate is not trusted"),
        ("tls://", files("client").replace("client.key", "worker.key"), "that of the certificate"),
        ("tls://", files("client").replace("ca.pem", "client.key"), "readable PEM files"),
        ("tls://", files("nobody"), "does not exist"),
        ("tcp://", files("client"), "not a tls:// address"),
    ],
)
def test_a_client_without_the_right_files_is_refused_at_once(address, run, scheme, options, words):
    start = time.monotonic()
    done = run(f"--scheduler {scheme}{address} {options} --connect-timeout 120")
    assert time.monotonic() - start < 60  # it did not sit out the timeout
    assert (done.exit_code > 0, done.stdout) == (True, "")
    assert words in done.stderr


def test_a_scheduler_without_tls_is_not_used_when_tls_was_asked_for(address, run, one_worker):
    plain = one_worker.scheduler.address.replace("tcp", "tls")
    assert "does not speak TLS" in run(f"--scheduler {plain} {files('client')}").stderr


@pytest.mark.parametrize("listens", [False, True], ids=["a closed port", "a silent peer"])
def test_no_scheduler(listens):
    with socket.socket() as held:  # so that no other test's server takes the port meanwhile
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        options = f"--scheduler 127.0.0.1:{held.getsockname()[1]} --connect-timeout 0.2"
        command = [sys.executable, "-m", "dask_rare", "run", f"{DEPLOY}/model.py:event"]
        done = subprocess.run(command + options.split(), capture_output=True, text=True, timeout=60)
    assert (done.returncode, "no answer in 0.2 s" in done.stderr) == (1, True)


@pytest.mark.parametrize("options", ["--connect-timeout 5", "--scheduler="])
def test_a_forgotten_scheduler_is_not_a_local_run(run, options):
    assert run(options).exit_code == 2


def test_keys_are_private_and_never_overwritten(machines, address):
    folder = machines.folder / "ours"
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert {name for name, data in before.items() if b"PRIVATE KEY" in data} == {
        "scheduler.key",
        "worker.key",
        "client.key",
    }
    assert not any(path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir()))
    assert subprocess.run([SCRIPT, folder], capture_output=True).returncode
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}
