"""Log every MPI call of a run through a PMPI wrapper, and check the log against the graph."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest
from launching import ROOT, run

PROGRAMS = ROOT / "tests/programs"
PATH = ["-n", 4, "--graph", "path", "--iterations", 40, "--tol", 0]
PATH_LINKS = set(nx.path_graph(4).to_directed().edges)


# Every collective, every one-sided call, and the sends that the product has no use for.
OTHER_WAYS = re.compile(
    r"I?(barrier|bcast|(all)?gatherv?|scatterv?|alltoall[vw]?|(all)?reduce|reduce_scatter(_block)?|(ex)?scan"
    r"|neighbor_\w+?|sendrecv(_replace)?|psend|comm_(i?dup|split|create)\w*?|win_(create|allocate)\w*?)(_init)?(_c)?",
    re.IGNORECASE,
)


def wrappers(header):
    """A line of audit.c's macros for each way of communicating that mpi.h declares."""
    for name, parameters in dict(re.findall(r"\bint MPI_(\w+)\(([^()]*)\)", header)).items():
        if send := re.fullmatch(r"(I?)[bsr]?send(_init)?(_c)?", name, re.IGNORECASE):
            macro = "PERSISTENT" if send[2] else "IMMEDIATE" if send[1] else "BLOCKING"
            yield f"{macro}({name}, {'MPI_Count' if send[3] else 'int'})"
        elif OTHER_WAYS.fullmatch(name) and (comm := re.search(r"MPI_Comm (\w+)", parameters)):
            arguments = ", ".join(re.findall(r"(\w+)(?:\[\])?\s*(?:,|$)", parameters))
            yield f"FORBIDDEN({name}, {comm[1]}, ({' '.join(parameters.split())}), ({arguments}))"


@pytest.fixture(scope="module")
def wrapper(tmp_path_factory):
    header = Path(sys.prefix, "include/mpi.h")
    if sys.platform != "linux" or not shutil.which("cc") or not header.exists():
        pytest.skip("the PMPI wrapper needs Linux, a C compiler and the mpich wheel's mpi.h")
    folder, lib = tmp_path_factory.mktemp("audit"), Path(sys.prefix, "lib")
    trial = {"input": b"#include <stdio.h>\nint main(void) {}", "capture_output": True, "timeout": 60}
    if subprocess.run(["cc", "-x", "c", "-", "-o", folder / "trial"], **trial).returncode:
        pytest.skip("the C compiler lacks the C library's headers, which Debian has in libc6-dev")
    declared = subprocess.run(
        ["cc", "-E", "-P", f"-I{header.parent}", header], capture_output=True, text=True, check=True, timeout=60
    ).stdout
    (folder / "wrapped.h").write_text("\n".join(wrappers(declared)))
    command = ["cc", "-shared", "-fPIC", PROGRAMS / "audit.c", f"-I{header.parent}", f"-I{folder}"]
    subprocess.run(
        [*command, lib / "libmpi.so.12", f"-Wl,-rpath,{lib}", "-o", folder / "audit.so"], check=True, timeout=60
    )
    return folder / "audit.so"


def audited(wrapper, folder, *flags, **variables):
    """Run under the wrapper. Return the summary, and (kind, communicator, from, to, bytes) for each call."""
    preload = ["--launcher-args", f"-genv LD_PRELOAD {wrapper}"]
    summary = run(folder / "out", *flags, *preload, env=os.environ | {"AUDIT_DIR": str(folder)} | variables)
    lines = [(int(log.stem), line.split()) for log in folder.glob("*.log") for line in log.read_text().splitlines()]
    return summary, [(kind, comm, rank, int(to), int(size)) for rank, (kind, comm, to, size) in lines]


def check(summary, calls, links):
    messages, sizes, observed = Counter(), Counter(), 0
    for kind, comm, start, end, size in calls:
        if (kind, comm) == ("collective", "dsg-observer"):
            observed += 1
            continue
        assert (kind, comm) == ("send", "dsg-algorithm"), f"a {kind} on {comm}"
        assert (start, end) in links, f"a send from {start} to {end}, which is no neighbour"
        messages[start, end] += 1
        sizes[start, end] += size
    assert set(messages) == links
    traffic = [result["traffic"] for result in summary["runs"]]
    for link in (link for each in traffic for link in each["links"]):
        messages[link["from"], link["to"]] -= link["messages"]
        sizes[link["from"], link["to"]] -= link["bytes"]
    assert not any([*messages.values(), *sizes.values()]), "counts that differ from the summary"
    assert sum(each["bytes"] for each in traffic) == sum(call[-1] for call in calls)
    assert observed == sum(each["observer_calls"] for each in traffic), "observer calls that the summary lacks"
