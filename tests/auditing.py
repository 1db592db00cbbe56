"""Run under --audit, and check the recorded calls against a graph without relying on the audit's own verdict."""

import os
import shutil
import sys
from collections import Counter

import networkx as nx
import pytest
from launching import ROOT, run

import dsg_mpi

PROGRAMS = ROOT / "tests/programs"
PATH = ["-n", 4, "--graph", "path", "--iterations", 40, "--tol", 0]
PATH_LINKS = set(nx.path_graph(4).to_directed().edges)


def skip_without_compiler():
    if sys.platform != "linux" or not shutil.which("cc") or not os.path.exists("/usr/include/stdio.h"):
        pytest.skip("the audit needs Linux, a C compiler and the C library's headers, which Debian has in libc6-dev")


def audited(folder, *flags, status=0, payloads=False):
    """Run into folder/out, and return the summary and the audit. With `payloads`, see `sent_bytes`."""
    skip_without_compiler()
    variables = {"DSG_MPI_AUDIT_PAYLOADS": str(folder / "payloads")} if payloads else {}
    summary = run(folder / "out", *flags, "--audit", status=status, env=os.environ | variables)
    return summary, dsg_mpi.load(folder / "out").audit


def sent_bytes(folder):
    """Return every byte that any rank sent at any time, in a run that was audited with `payloads`."""
    wire = b"".join(path.read_bytes() for path in sorted(folder.glob("payloads/*.sent")))
    assert wire
    return wire


def iterating(audit):
    return [flow for flow in audit.flows if flow.phase == "iterations"]


def check(summary, audit, links, uncounted=()):
    """`uncounted` has (from, to, bytes) for each message that the summary is known to leave out."""
    assert audit.passed, audit
    messages, sizes, observed = Counter(), Counter(), 0
    for start, end, size in uncounted:
        messages[start, end] -= 1
        sizes[start, end] -= size
    for flow in iterating(audit):
        if (flow.kind, flow.communicator) == ("collective", "dsg-observer"):
            observed += flow.calls
            continue
        assert (flow.kind, flow.communicator) == ("send", "dsg-algorithm"), flow
        messages[flow.sender, flow.receiver] += flow.calls
        sizes[flow.sender, flow.receiver] += flow.bytes
    assert set(messages) == links
    traffic = [result["traffic"] for result in summary["runs"]]
    assert sum(each["bytes"] for each in traffic) == sum(sizes.values())
    for link in (link for each in traffic for link in each["links"]):
        messages[link["from"], link["to"]] -= link["messages"]
        sizes[link["from"], link["to"]] -= link["bytes"]
    assert not any([*messages.values(), *sizes.values()]), "counts that differ from the summary"
    assert observed == sum(each["observer_calls"] for each in traffic), "observer calls that the summary lacks"
