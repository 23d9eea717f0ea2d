"""A throw-away SLURM of one node, with its own configuration, key, ports and state.

It runs as whoever starts it, needs neither systemd nor cgroups, and reads nothing of a SLURM that
the machine may already have.
"""

import ctypes
import getpass
import ipaddress
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "scancel", "scontrol", "sinfo", "squeue")
PR_SET_CHILD_SUBREAPER = 36

CONFIGURATION = """\
ClusterName=trial
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# A requeued job waits until its old credential has expired: two minutes by default.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
PlugStackConfig={folder}/plugstack.conf
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# The node claims more than it has, so that all the jobs run at once.
SlurmdParameters=config_overrides
NodeName=node NodeHostname={host} NodeAddr={address} CPUs=32 RealMemory=64000
PartitionName=trial Nodes=node Default=YES State=UP
"""


class Failure(Exception):
    """The trial cannot go on, or did not go as it should."""


class OneNode:
    """A context in which SLURM runs from ``folder``, which only its owner should be able to enter.

    Leaving it ends every descendant of this process.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.address = folder, _own_address()
        path = [str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]
        kept = ("PYTHONPATH", "LD_LIBRARY_PATH", "LANG")
        self.environment = {name: os.environ[name] for name in kept if name in os.environ} | {
            "PATH": os.pathsep.join(path),
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "SLURM_CONF": str(folder / "slurm.conf"),
        }
        if absent := [x for x in PROGRAMS if not shutil.which(x, path=self.environment["PATH"])]:
            raise Failure(
                f"Not installed: {', '.join(absent)}. On Debian: "
                "apt-get install --no-install-recommends slurmctld slurmd slurm-client munge"
            )
        #: Every (program, address, port) seen listening among this process's descendants.
        self.listeners: set[tuple[str, str, int]] = set()
        self._daemons: list[subprocess.Popen] = []

    def __enter__(self) -> "OneNode":
        # Jobs detach from slurmd. This keeps them our descendants, to be watched and ended.
        if ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
            raise Failure("This kernel does not let a process adopt its orphaned descendants.")
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_IGN)
        while descendants := psutil.Process().children(recursive=True):
            for process in descendants:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            psutil.wait_procs(descendants, timeout=1)

    def run(self, *command: str) -> str:
        """The output of a command that sees this SLURM and no other."""
        done = subprocess.run(
            command, cwd=self.folder, env=self.environment, capture_output=True, text=True
        )
        if done.returncode:
            raise Failure(f"{' '.join(command)} failed: {done.stderr}")
        return done.stdout.strip()

    def job(self, job: str) -> dict[str, str]:
        words = self.run("scontrol", "--oneliner", "show", "job", job).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait(self, what: str, condition, seconds: float = 120):
        """The first true value of ``condition()``. Meanwhile, watch who listens where."""
        deadline = time.monotonic() + seconds
        while True:
            found = condition()
            self._note_listeners()
            if found:
                return found
            if stopped := [daemon.args[0] for daemon in self._daemons if daemon.poll() is not None]:
                raise Failure(f"{stopped[0]} stopped.")
            if time.monotonic() > deadline:
                raise Failure(f"Waited {seconds} s for {what}.")
            time.sleep(0.5)

    def _note_listeners(self) -> None:
        ours = {process.pid: process for process in psutil.Process().children(recursive=True)}
        for link in psutil.net_connections("inet"):
            if link.pid in ours and link.status == psutil.CONN_LISTEN:
                with suppress(psutil.NoSuchProcess):
                    self.listeners.add((ours[link.pid].name(), *link.laddr))
        if open_ones := [x for x in self.listeners if x[1] not in ("127.0.0.1", self.address)]:
            raise Failure(f"Listening beyond this machine: {open_ones}")

    def _start(self) -> None:
        folder = self.folder
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(mode=0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(
                host=socket.gethostname().partition(".")[0],
                address=self.address,
                ports=_free_ports(self.address, 2),
                user=getpass.getuser(),
                folder=folder,
            )
        )
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        # Without --force, munged insists on a socket that every user can reach.
        self._daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        self.wait("munged", (folder / "munge.socket").exists)
        self._daemon("slurmctld", "-D")
        self._daemon("slurmd", "-D", "-N", "node")
        self.wait("the node", lambda: self.run("sinfo", "--noheader", "--format=%t") == "idle")

    def _daemon(self, *command: str) -> None:
        with open(self.folder / f"{command[0]}.log", "w") as log:
            self._daemons.append(
                subprocess.Popen(
                    command,
                    cwd=self.folder,
                    env=self.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            )


def _own_address() -> str:
    """Where the daemons will listen: SLURM takes the address of the host's name, and no other."""
    name = socket.gethostname()
    with suppress(OSError):
        if ipaddress.ip_address(address := socket.gethostbyname(name)).is_loopback:
            return address
    raise Failure(
        f"SLURM would listen on the address of {name}, which is not a loopback one. Run the trial "
        "where the host's name is localhost, as in `docker run --hostname localhost`."
    )


def _free_ports(address: str, count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((address, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]
