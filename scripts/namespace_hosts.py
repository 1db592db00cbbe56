"""A small cluster on one Linux machine, for tests and benchmarks. It needs root.

    with namespace_hosts(3) as hosts:
        subprocess.run([*hosts.mpiexec(6), sys.executable, "script.py"], timeout=60, check=True)
        print(hosts.bytes_sent(1))

Each host has its own name, network interface, /dev/shm and local folder. A bridge joins the hosts
to each other and to nothing else. The namespaces are anonymous, held open by child processes, so
two clusters cannot clash and none outlives its maker.
"""

import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dsg_mpi.launch.mpiexec import find_launcher

PROGRAMS = ("ip", "unshare", "nsenter", "mount", "hostname")
NAMESPACES = ("--net", "--uts", "--mount", "--ipc")
MAX_HOSTS = 250

# Like ssh, it passes no environment on, and it hears nothing from a cut-off host, not even that a command has ended.
REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do [ "$1" = -o ] && shift; shift; done
host=$1 log={folder}/$$.log; shift
nsenter --target "$(cat {folder}/"$host".pid)" {namespaces} env -i {environment} sh -c "$*" >"$log" 2>&1
status=$?
while [ -e {folder}/"$host".cut ]; do sleep 0.2; done
cat "$log"
exit $status
"""


def missing_programs() -> list[str]:
    return [program for program in PROGRAMS if not shutil.which(program)]


def missing_rights() -> str | None:
    """Why this process cannot make hosts, or None if it can."""
    if sys.platform != "linux":
        return "namespaces need Linux"
    trial = "mount -t tmpfs shm /dev/shm && ip link add br0 type bridge && ip link add type veth"
    done = subprocess.run(["unshare", *NAMESPACES, "sh", "-c", trial], capture_output=True, text=True, check=False)
    return f"cannot make namespaces ({done.stderr.strip()})" if done.returncode else None


@dataclass(frozen=True)
class Hosts:
    """Hosts are numbered from 0, and commands start on host 0."""

    names: list[str]
    _folder: Path
    _pids: list[int]
    _switch: int

    @property
    def local_folder(self) -> Path:
        """A path that exists on every host, with different contents on each."""
        return self._folder / "local"

    def disk(self, host: int) -> Path:
        """That host's `local_folder`, as seen from outside."""
        return self._folder / self.names[host]

    @property
    def environment(self) -> dict[str, str]:
        """Variables that every process on the hosts gets. UCX would otherwise find that all share one kernel."""
        return {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0", "TMPDIR": "/dev/shm"}

    def prefix(self, host: int = 0, cwd: Path | None = None) -> list[str]:
        """Words that run the command after them on that host, as the same process and with `environment`."""
        enter = ["nsenter", "--target", str(self._pids[host]), *NAMESPACES]
        return [*enter, "env", f"--chdir={cwd or Path.cwd()}", *_assignments(self.environment)]

    def launcher_args(self, launcher: str | None = None) -> list[str]:
        """Options with which this mpiexec (default: dsg-mpi's) reaches the other hosts."""
        shell = str(self._folder / "remote-shell")
        if find_launcher(launcher).is_open_mpi:
            return ["--mca", "plm_rsh_agent", shell, "--mca", "pml", "ob1", "--mca", "btl", "self,vader,tcp"]
        return ["-launcher", "ssh", "-launcher-exec", shell]

    def hostfile(self, slots: int, *, open_mpi: bool = False) -> Path:
        path = self._folder / f"{slots}-{'open-mpi' if open_mpi else 'mpich'}.hosts"
        path.write_text("".join(f"{name} slots={slots}\n" if open_mpi else f"{name}:{slots}\n" for name in self.names))
        return path

    def mpiexec(self, ranks: int, launcher: str | None = None, cwd: Path | None = None) -> list[str]:
        """Words that run the command after them on so many ranks, filling one host after another evenly.

        Under a site's launcher, a script gets the matching library from `dsg_mpi.world()`.
        """
        found = find_launcher(launcher)
        hostfile = str(self.hostfile(math.ceil(ranks / len(self.names)), open_mpi=found.is_open_mpi))
        options = ["--allow-run-as-root", "--bind-to", "none", "--hostfile"] if found.is_open_mpi else ["-f"]
        return [
            *self.prefix(0, cwd),
            found.program,
            *self.launcher_args(launcher),
            *options,
            hostfile,
            "-n",
            str(ranks),
        ]

    def bytes_sent(self, host: int) -> int:
        return self._counters(host)[8]

    def bytes_received(self, host: int) -> int:
        return self._counters(host)[0]

    def _counters(self, host: int) -> list[int]:
        table = Path(f"/proc/{self._pids[host]}/net/dev").read_text()
        return [int(word) for word in table.split("eth0:")[1].splitlines()[0].split()]

    def cut_off(self, host: int) -> None:
        """Drop all its packets at the switch, silently: its own link stays up."""
        (self._folder / f"{self.names[host]}.cut").touch()
        _run(self._switch, f"ip link set port{host} nomaster")

    def processes(self, host: int) -> list[int]:
        """The ids of all that runs on that host."""
        return [pid for pid in _members(self._pids[host]) if pid != self._pids[host]]


@contextmanager
def namespace_hosts(count: int) -> Iterator[Hosts]:
    """Make so many hosts. On the way out, end whatever still runs on them."""
    if not 1 <= count <= MAX_HOSTS:
        raise ValueError(f"the number of hosts must be 1 to {MAX_HOSTS}, not {count}")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hosts-")))
        switch, *pids = (stack.enter_context(_namespaces()) for _ in range(count + 1))
        hosts = Hosts([f"host{host}" for host in range(count)], folder, pids, switch)
        _write_shared_files(hosts, folder)
        _run(switch, "ip link add switch type bridge", "ip link set switch up")
        for host, (name, pid) in enumerate(zip(hosts.names, pids, strict=True)):
            hosts.disk(host).mkdir()
            (folder / f"{name}.pid").write_text(str(pid))
            _run(
                switch,
                f"ip link add port{host} type veth peer name eth0 netns {pid}",
                f"ip link set port{host} master switch up",
            )
            _run(
                pid,
                f"hostname {name}",
                "ip link set lo up",
                "ip link set eth0 addrgenmode none || true",  # no IPv6 chatter in the byte counters
                f"ip address add {_address(host)}/24 dev eth0",
                "ip link set eth0 up",
                "mount -t sysfs sysfs /sys",  # where MPI libraries look for interfaces
                shlex.join(["mount", "--bind", str(folder / "hosts"), "/etc/hosts"]),
                shlex.join(["mount", "--bind", str(hosts.disk(host)), str(hosts.local_folder)]),
                "mount -t tmpfs shm /dev/shm",
            )
        yield hosts


def _address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def _assignments(variables: dict[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in variables.items()]


def _write_shared_files(hosts: Hosts, folder: Path) -> None:
    hosts.local_folder.mkdir()
    addresses = (f"{_address(host)} {name}\n" for host, name in enumerate(hosts.names))
    (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(addresses))
    # OpenBLAS's settings describe the machine, and a login there would set them too.
    login = {name: value for name, value in os.environ.items() if name in ("PATH", "HOME") or "OPENBLAS" in name}
    shell = folder / "remote-shell"
    shell.write_text(
        REMOTE_SHELL.format(
            folder=shlex.quote(str(folder)),
            namespaces=" ".join(NAMESPACES),
            environment=shlex.join(_assignments(login | hosts.environment)),
        )
    )
    shell.chmod(0o755)


@contextmanager
def _namespaces() -> Iterator[int]:
    """The id of a process in new namespaces. It lives until its input closes, as it does if we die."""
    command = ["unshare", *NAMESPACES, "sh", "-c", "echo ready; exec cat"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, start_new_session=True) as holder:
        # Until it answers, it may still be in our namespaces, which must be neither changed nor emptied.
        if not (holder.stdout and holder.stdout.readline()):
            raise OSError(f"cannot make namespaces: {holder.communicate()[1].strip()}")
        try:
            yield holder.pid
        finally:
            _empty(holder.pid)


def _empty(holder: int) -> None:
    for _ in range(100):  # A process may fork while its fellows are being ended.
        others = [pid for pid in _members(holder) if pid != holder]
        if not others:
            return
        for pid in others:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.05)


def _members(holder: int) -> list[int]:
    def network(pid: int) -> str | None:
        with suppress(OSError):
            return os.readlink(f"/proc/{pid}/ns/net")
        return None

    own = network(holder)
    return [int(name) for name in os.listdir("/proc") if own and name.isdecimal() and network(int(name)) == own]


def _run(holder: int, *commands: str) -> None:
    command = ["nsenter", "--target", str(holder), *NAMESPACES, "sh", "-ec", "\n".join(commands)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    if done.returncode:
        raise OSError(f"cannot set up a host: {done.stderr.strip()}")
