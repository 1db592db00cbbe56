"""Run the product as a user would. Every launch has a time-out, and leaves no process behind."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from dsg_mpi.launch.mpiexec import find_launcher

ROOT = Path(__file__).parents[1]
DSG = str(Path(sysconfig.get_path("scripts"), "dsg-mpi"))
PYTHON = sys.executable
TIMEOUT = 240

# A shell has its background jobs ignore Ctrl-C, and their children would inherit that.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def skip_without(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH")


def mpiexec(ranks):
    launcher = find_launcher()
    flags = ["--oversubscribe", "--allow-run-as-root"] if launcher.is_open_mpi else []
    return [launcher.program, *flags, "-n", ranks]


@contextmanager
def started(command, **options):
    """A running process, whose whole tree is ended on the way out."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([str(word) for word in command], **pipes | options) as process:
        try:
            yield process
        finally:
            for member in tree(process) if process.poll() is None else ():
                with suppress(psutil.Error):
                    member.kill()


def tree(process):
    with suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def finish(process, timeout=TIMEOUT):
    stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def execute(command, *, timeout=TIMEOUT, **options):
    with started(command, **options) as process:
        return finish(process, timeout)


def dsg(*words, ranks=None, **options):
    """`dsg-mpi WORDS`, under mpiexec if `ranks` is given."""
    return execute([*(mpiexec(ranks) if ranks else []), DSG, *words], **options)


def run(out, *words, status=0, **options):
    """`dsg-mpi run` into the folder `out`. Return the summary."""
    done = dsg("run", *words, "--out", out, "--json", "--no-plot", **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout, parse_constant=_not_strict)


def _not_strict(name):
    raise AssertionError(f"{name} is not JSON")


def iterates(out):
    with np.load(Path(out, "solution.npz")) as file:
        return dict(file)


def history(out, method):
    with open(Path(out, "history.csv"), newline="") as file:
        rows = [row for row in csv.DictReader(file) if row.pop("method") == method]
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in rows[0]}


def wait_until(condition, process, timeout=TIMEOUT):
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, finish(process).stderr
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def assert_refused(done, *phrases):
    """Bad input: status 2, and one message with these phrases."""
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("dsg-mpi: error:") == 1, done.stderr
    assert "Traceback" not in done.stderr
    for phrase in phrases:
        assert phrase in done.stderr, done.stderr
