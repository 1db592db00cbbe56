"""What the cluster tests share: skipping, the two launchers, and a job that can be caught while it runs."""

import os
import shlex
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from launching import DSG, ROOT, iterates

sys.path.append(str(ROOT / "scripts"))
import namespace_hosts

OPEN_MPI = "mpiexec.openmpi"
OPEN_MPI_FLAGS = ["--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
QUIET = ["--no-plot", "--progress", "lines"]
PACED = [
    *("--problem", f"{Path(__file__).with_name('paced_cost.py')}:Paced", "--graph", "ring", "--method", "tracking"),
    *("--tol", "0", "--iterations", "500", "--no-reference", "--no-check-gradient"),
]


def lacking(what):
    if os.environ.get("DSG_MPI_REQUIRE_CLUSTER_TESTS") == "1":
        pytest.fail(f"{what} is not installed, and DSG_MPI_REQUIRE_CLUSTER_TESTS=1")
    pytest.skip(f"{what} is not installed")


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or lacking(name)


def make_hosts(count):
    if missing := namespace_hosts.missing_programs():
        lacking(missing[0])
    if reason := namespace_hosts.missing_rights():
        pytest.skip(reason)
    return namespace_hosts.namespace_hosts(count)


def across(hosts, launcher, *words, slots=1, subfolder=""):
    """`dsg-mpi WORDS` from the first host's local folder, with a hostfile in the other launcher's syntax."""
    return [
        *hosts.prefix(0, hosts.local_folder / subfolder),
        *(DSG, *words, "--hostfile", hosts.hostfile(slots, open_mpi=launcher is None)),
        *(["--launcher", launcher] if launcher else []),
        f"--launcher-args={shlex.join(hosts.launcher_args(launcher))}",
    ]


def paced(folder):
    """The environment in which the paced cost is slow, and makes the file `running` in this folder."""
    return os.environ | {"DSG_MPI_TEST_PACE": str(folder / "running")}


def without_ssh(folder):
    (folder / "false").symlink_to(program("false"))
    return os.environ | {"PATH": str(folder)}


def assert_same_bits(out, expected):
    found, wanted = iterates(out), iterates(expected)
    assert found.keys() == wanted.keys()
    for method, x in wanted.items():
        assert np.any(x)
        assert found[method].tobytes() == x.tobytes()


def command_line(pid):
    """Empty once the process has ended."""
    try:
        return psutil.Process(pid).cmdline()
    except psutil.Error:
        return []


def eventually(condition, timeout=60):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
