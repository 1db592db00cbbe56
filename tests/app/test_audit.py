"""--audit: what it records, prints, stores and refuses. tests/comm/test_decentralized.py uses it on the methods."""

import json
import os
import shutil
import sys
from collections import Counter
from pathlib import Path

import cloudpickle
import networkx as nx
import numpy as np
import pytest
from auditing import PATH, PROGRAMS, audited, iterating, sent_bytes, skip_without_compiler
from launching import PYTHON, assert_refused, dsg, execute, iterates, run

import dsg_mpi
from dsg_mpi import InputError

pytestmark = pytest.mark.slow
OPEN_MPI_5 = Path(sys.prefix, "openmpi/bin/mpiexec")
WHISPERS = f"{PROGRAMS}/cheats.py:Whispers"
cloudpickle.register_pickle_by_value(sys.modules[__name__])  # so that ranks need not import pytest


@pytest.fixture(params=["mpich", "open-mpi"])
def launcher(request):
    if request.param == "mpich":
        return []
    if not OPEN_MPI_5.exists():
        pytest.skip("Open MPI 5 is not installed; scripts/test.sh installs it")
    return ["--launcher", OPEN_MPI_5]


def test_every_way_of_communicating_is_counted_and_traced_to_nodes(tmp_path, launcher):
    method = f"{PROGRAMS}/every_call.py:EveryCall"
    _, audit = audited(tmp_path, *PATH, *launcher, "--method", method, "--no-observer", status=3, payloads=True)
    own = [flow for flow in iterating(audit) if flow.communicator != "dsg-algorithm"]
    assert {flow.judgement for flow in own} == {"violation"}
    direct = {(f.function, f.sender, f.receiver, f.calls, f.bytes // 8) for f in own if f.kind != "collective"}
    assert direct == {
        ("MPI_Send", 3, 1, 1, 1),
        ("MPI_Ssend", 3, 1, 1, 2),
        ("MPI_Issend", 3, 1, 1, 3),
        ("MPI_Send_init", 3, 1, 3, 12),
        ("MPI_Isend", 3, 1, 1, 5),
        ("MPI_Sendrecv_replace", 3, 1, 1, 6),
        ("MPI_Put", 3, 0, 1, 2),
        ("MPI_Get", 0, 3, 1, 3),
        ("MPI_Fetch_and_op", 3, 0, 1, 1),
        ("MPI_Fetch_and_op", 0, 3, 1, 1),
        ("MPI_Send", 2, 0, 1, 11),
    }
    numbers = Counter()
    for flow in own:
        if flow.kind == "collective":
            numbers[flow.function.removeprefix("MPI_")] += flow.bytes // 8
    without_data = ["Barrier", "Comm_split", "Cart_create", "Win_allocate", "Win_fence", "Intercomm_create"]
    assert dict(numbers) == dict.fromkeys(without_data, 0) | {
        **{"Bcast": 3, "Ibcast": 4, "Gather": 8, "Gatherv": 10, "Scatter": 8, "Scatterv": 10, "Allgather": 12},
        **{"Allgatherv": 10, "Alltoall": 32, "Alltoallv": 40, "Alltoallw": 16, "Reduce": 20, "Allreduce": 24},
        **{"Scan": 4, "Exscan": 8, "Reduce_scatter": 40, "Reduce_scatter_block": 48, "Allreduce_init": 8},
        **{"Neighbor_allgather": 12, "Neighbor_alltoall": 16},
    }
    assert [flow.sender for flow in own if flow.function == "MPI_Bcast" and flow.bytes] == [3]
    assert np.float64(1234.5678).tobytes() in sent_bytes(tmp_path)
    assert sent_bytes(tmp_path).count(np.float64(8765.4321).tobytes()) == 24


def test_the_command_prints_who_sent_what_and_the_report_draws_it(tmp_path):
    skip_without_compiler()
    (tmp_path / "path.edges").write_text("a<b> b\nb c\nc d$x$\n")
    flags = ["--graph", "path.edges", "--iterations", 40, "--tol", 0, "--method", WHISPERS, "--no-plot"]
    done = dsg("run", *flags, "--audit", cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    out = tmp_path / "results/run-001"
    first, *_, last = dsg_mpi.load(out).labels
    rows = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert any(row.startswith(f"{first} {last} no link") and "! 40 (3.2 kB)" in row for row in rows), done.stdout
    assert f"node {first} sent 3.2 kB to node {last}, which is not its neighbour" in done.stdout
    stored = json.loads((out / "audit.json").read_text())
    assert (stored["format"], stored["passed"], len(stored["violations"])) == (1, False, 1)

    assert dsg("report", out).returncode == 0
    page = (out / "report.html").read_text()
    assert "The audit FAILED" in page and "a&lt;b&gt;" in page and "a<b>" not in page
    assert (out / "figures/audit-iterations.pdf").exists()

    from dsg_mpi.results.report.network import audit_figure

    results, points = dsg_mpi.load(out), np.array([[0, 0], [0, 1], [1, 1], [1, 0]], float)
    drawn = audit_figure(results, points, iterating(results.audit)).axes[0].collections
    ((curve,),) = [each.get_segments() for each in drawn if each.get_label().startswith("violation")]
    assert curve[[0, -1]].tolist() == [[0, 0], [1, 0]]


def test_it_changes_no_iterate_and_a_resumed_run_is_audited_again(tmp_path, launcher):
    flags, out = [*PATH, *launcher, "--method", "tracking"], tmp_path / "out"
    audited(tmp_path, *flags)
    assert dsg("resume", out, *launcher, "--iterations", 50, "--no-plot").returncode == 0
    audit = dsg_mpi.load(out).audit
    assert audit.passed and any("resumed" in note for note in audit.notes)
    assert {flow.calls for flow in iterating(audit) if flow.kind == "send"} == {10}
    run(tmp_path / "plain", *flags, "--iterations", 50)
    assert iterates(out)["tracking"].tobytes() == iterates(tmp_path / "plain")["tracking"].tobytes()
    # An audit of earlier results must not pass for one of the present results.
    assert dsg("resume", out, *launcher, "--iterations", 60, "--no-plot", "--no-audit").returncode == 0
    assert dsg_mpi.load(out).audit is None


def test_with_crashes_the_observers_sends_are_the_observers(tmp_path):
    flags = ["--method", "auto", "--crash", "3:10", "--join", "3:25", "--measure", "objective"]
    summary, audit = audited(tmp_path, *PATH, *flags, "--checkpoint-every", 16)
    observers = [flow for flow in iterating(audit) if flow.judgement == "observer"]
    assert audit.passed and any(flow.kind == "send" and not flow.on_link for flow in observers)
    assert sum(flow.bytes for flow in observers) == summary["runs"][0]["traffic"]["observer_bytes"]
    done = dsg("resume", tmp_path / "out", "--iterations", 60, "--no-plot")
    assert done.returncode == 0 and "The audit passed" in done.stdout, done.stdout


class Gossips:
    """A cost whose gradient, which the method calls, takes a mean over all ranks."""

    dimension = 2

    def __init__(self, rank, size):
        self.centre = np.full(2, float(rank))

    def value(self, x):
        return float((x - self.centre) @ (x - self.centre)) / 2

    def gradient(self, x):
        from mpi4py import MPI

        MPI.COMM_WORLD.Allreduce(x.copy(), np.empty(2))
        return x - self.centre


def test_from_python_a_cheating_cost_gives_a_warning_and_results_that_say_so(tmp_path):
    skip_without_compiler()
    options = {"method": "tracking", "step": 0.1, "iterations": 5, "tol": 0, "reference": False, "progress": "off"}
    options |= {"graph": nx.path_graph(3), "check_gradient": False, "audit": True}
    with pytest.warns(UserWarning, match="collective MPI_Allreduce on MPI_COMM_WORLD") as caught:
        results = dsg_mpi.run(costs=Gossips, **options)
    assert caught[-1].filename == __file__
    assert not results.audit.passed and "The audit FAILED" in repr(results)
    results.save(tmp_path)
    assert dsg_mpi.load(tmp_path).audit == results.audit

    honest = dsg_mpi.run(**options, out=tmp_path, overwrite=True, plot=False)
    assert honest.audit.passed and dsg_mpi.load(tmp_path).audit == honest.audit

    stored = json.loads((tmp_path / "audit.json").read_text())
    stored["flows"][0]["sender"] = 3
    for text, phrase in ((json.dumps(stored), "damaged"), ("[", "damaged"), ('{"format": 2}', "Upgrade")):
        (tmp_path / "audit.json").write_text(text)
        with pytest.raises(InputError, match=phrase):
            dsg_mpi.load(tmp_path)


def test_one_node_passes(tmp_path):
    assert audited(tmp_path, "-n", 1, "--method", "auto")[1].passed


def test_shared_memory_between_ranks_cannot_be_vouched_for(tmp_path):
    (tmp_path / "cost.py").write_text(
        "import dsg_mpi\nfrom mpi4py import MPI\n"
        "def cost(rank, size):\n    MPI.Win.Allocate_shared(8).Free()\n    return dsg_mpi.paper_cost(rank)\n"
    )
    _, audit = audited(tmp_path, *PATH, "--problem", f"{tmp_path}/cost.py:cost", status=3)
    assert "during set-up, nodes 0, 1, 2, 3 called MPI_Win_allocate_shared" in audit.violations[0]


@pytest.mark.parametrize(
    ("words", "ranks", "phrase"),
    [
        (["run", "--engine", "local"], None, "makes none"),
        (["run", "-n", 2, "--survive"], None, "killed rank"),
        (["sweep", "-n", 2], None, "a sweep makes many"),
        (["run"], 2, "must start the ranks itself"),
    ],
    ids=["local", "survive", "sweep", "own launcher"],
)
def test_what_cannot_be_audited_is_refused(tmp_path, words, ranks, phrase):
    assert_refused(dsg(*words, "--audit", ranks=ranks, cwd=tmp_path), phrase)
    assert not list(tmp_path.rglob("*.json"))


def test_solve_is_refused_with_the_way_that_works():
    script = "import dsg_mpi; dsg_mpi.solve(dsg_mpi.paper_cost(0), 'ring', comm=dsg_mpi.world(), audit=True)"
    assert "Pass your costs to dsg_mpi.run" in execute([PYTHON, "-c", script]).stderr


@pytest.mark.parametrize("variables", [{"CC": "no-such-cc"}, {"CC": "false"}, {"PATH": "/nowhere", "CC": ""}])
def test_without_a_compiler_it_says_so(tmp_path, variables):
    done = dsg("run", "-n", 2, "--audit", env=os.environ | variables, cwd=tmp_path)
    assert_refused(done, "needs a C compiler", "apt install gcc")


def test_without_the_header_it_says_so(tmp_path):
    skip_without_compiler()
    # This compiler stands for a machine on which MPI's headers are not installed.
    compiler = tmp_path / "cc"
    compiler.write_text(f'#!/bin/sh\nsed s/mpi.h/absent.h/ | {shutil.which("cc")} "$@"\n')
    compiler.chmod(0o755)
    done = dsg("run", "-n", 2, "--audit", env=os.environ | {"CC": str(compiler)}, cwd=tmp_path)
    assert_refused(done, "needs the mpi.h", "CPATH")


def plant_markers(folder):
    """Write a table for each of four sites. Return the texts and numbers that must stay at home, and the rows."""
    rng, markers, tables = np.random.default_rng(0), [], []
    for site in range(4):
        features = rng.normal(size=(30, 3))
        features[7, 1] = 0.7182818284 + site / 64  # It is no column's least or largest value.
        table = np.column_stack([features, features @ [1, -2, 0.5] + rng.normal(size=30)])
        names, codes = [f"MARKER-{site}-{row}" for row in range(30)], 987654321.0 + 100 * site + np.arange(30)
        rows = [
            f"{name},{code:.0f},{','.join(map(repr, row))}"
            for name, code, row in zip(names, codes, table.tolist(), strict=True)
        ]
        (folder / f"site-{site}.csv").write_text("\n".join(["patient,code,a,b,c,y", *rows]))
        markers += [name.encode(encoding) for name in names for encoding in ("utf-8", "utf-32-le")]
        for number in (*codes, *table.ravel()):
            markers += [number.tobytes(), number.byteswap().tobytes(), repr(float(number)).removesuffix(".0").encode()]
        tables.append(table)
    return markers, np.concatenate(tables)


def test_a_private_run_keeps_to_the_path_and_sends_no_planted_marker(tmp_path, launcher):
    markers, rows = plant_markers(tmp_path)
    flags = ["-n", 4, "--graph", "path", "--problem", "ridge", "--data", tmp_path / "site-{rank}.csv", "--private"]
    flags += ["--drop", "code", "--method", "auto", "--tol", 1e-9, "--l2", 0, "--measure", "objective"]
    _, audit = audited(tmp_path, *flags, *launcher, "--checkpoint-every", 64, payloads=True)
    assert audit.passed and audit.private
    after_mark = [flow for flow in audit.flows if flow.phase != "start-up"]
    assert {flow.phase for flow in after_mark} == {"set-up", "iterations", "reporting"}
    assert {(flow.kind, abs(flow.sender - flow.receiver)) for flow in after_mark} == {("send", 1)}

    wire, result = sent_bytes(tmp_path), dsg_mpi.load(tmp_path / "out")["auto"]
    assert len(wire) == sum(flow.bytes for flow in audit.flows) and result.iterates[3].tobytes() in wire
    assert [marker for marker in markers if marker in wire] == []
    fit = np.linalg.lstsq(np.column_stack([rows[:, :3], np.ones(len(rows))]), rows[:, 3])[0]
    assert [result.coefficients[name] for name in "abc"] == pytest.approx(fit[:3], abs=1e-6)


def test_a_private_run_fails_for_what_another_may_do_in_set_up(tmp_path):
    (tmp_path / "cost.py").write_text(
        "import dsg_mpi\nfrom mpi4py import MPI\n"
        "def cost(rank, size):\n"
        "    MPI.COMM_WORLD.Barrier()\n"
        "    rank == 3 and MPI.COMM_WORLD.Send(b'secret', 0)\n"
        "    rank == 0 and MPI.COMM_WORLD.Recv(bytearray(6), 3)\n"
        "    return dsg_mpi.paper_cost(rank)\n"
    )
    flags = [*PATH, "--problem", f"{tmp_path}/cost.py:cost", "--method", "auto", "--overwrite"]
    _, audit = audited(tmp_path, *flags)
    assert audit.passed and any("MPI_Barrier on MPI_COMM_WORLD during set-up" in note for note in audit.notes)
    send, barrier = audited(tmp_path, *flags, "--private", status=3)[1].violations
    assert send.startswith("during set-up, node 3 sent 6 B to node 0, which is not its neighbour")
    assert barrier.startswith("during set-up, nodes 0, 1, 2, 3 called the collective MPI_Barrier")
