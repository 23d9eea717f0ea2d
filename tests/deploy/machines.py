"""Commands in processes of their own, as if on other machines, listening on this one alone."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
LOOPBACK = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Machines:
    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, command, environment=None, **options):
        """Start ``dask ...`` or ``dask-rare ...`` from this Python, as the leader of a group."""
        program, *arguments = map(str, command)
        process = subprocess.Popen(
            [sys.executable, "-m", program.replace("-", "_"), *arguments],
            env=(environment or os.environ) | {"PYTHONPATH": str(ROOT)},
            start_new_session=True,
            text=True,
            **{"cwd": self.folder} | options,
        )
        self.started.append(process)
        return process

    def listening(self):
        """The address and port of every socket on which they, or their children, listen."""
        leaders = [psutil.Process(x.pid) for x in self.started if x.poll() is None]
        family = [member for x in leaders for member in (x, *x.children(recursive=True))]
        links = [link for member in family for link in member.net_connections()]
        return {tuple(link.laddr) for link in links if link.status == psutil.CONN_LISTEN}
