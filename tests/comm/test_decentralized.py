"""Evidence, from outside the product's own counters, that a run is decentralized."""

import re

import networkx as nx
import numpy as np
import pytest
from auditing import PATH, PATH_LINKS, PROGRAMS, audited, check, iterating, sent_bytes
from launching import DSG, PYTHON, ROOT, execute, iterates, mpiexec, run
from oracles import Dense

from dsg_mpi.core.options.method_names import METHODS
from dsg_mpi.methods import built_in

pytestmark = pytest.mark.slow

NEIGHBOURLY = [name for name in METHODS if not built_in(name).centralized and name != "dsg-printed"]
PROXIMAL = ",".join(name for name in METHODS if built_in(name).proximal)
CANCER = ["--problem", "logistic", "--data", ROOT / "examples/data/breast_cancer.csv", "--label", "diagnosis"]


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", ",".join(NEIGHBOURLY)],
        ["--method", "tracking,auto", "--link-failure", 0.3, "--compress", "quantize:6"],
        ["--method", "auto-newton,auto-newton@metric=diagonal", "--link-failure", 0.3, "--sleep", 0.2],
        ["--method", "robust-tracking", "--packet-loss", 0.3, "--compress", "top-k:3", "--asynchronous"],
        ["--method", PROXIMAL, "--l1", 500, "--bounds", "-1:12"],
        ["--method", "momentum-tracking@schedule=cosine,led,gt-saga", "--batch-size", 8, *CANCER],
    ],
    ids=["clean", "impaired", "side messages", "asynchronous", "proximal", "batches"],
)
def test_iterations_send_to_neighbours_only_and_the_counts_match(tmp_path, flags):
    check(*audited(tmp_path, *PATH, *flags), PATH_LINKS)


def test_the_notice_of_a_crash_and_the_recovery_travel_by_neighbours(tmp_path):
    flags = [*PATH, "--method", "auto", "--crash", "0:10", "--join", "0:25", "--no-observer"]
    summary, audit = audited(tmp_path, *flags)
    # Node 0 acts out its death by one empty message, which node 1 answers. No real death would send them.
    check(summary, audit, PATH_LINKS, uncounted=[(0, 1, 8), (1, 0, 24)])


def test_a_model_sends_float32_to_its_neighbours_and_no_statistics(tmp_path):
    rows = ["--problem", "logistic", "--data", ROOT / "examples/data/breast_cancer.csv", "--label", "diagnosis"]
    flags = ["-n", 2, "--model", f"{PROGRAMS}/modules.py:noisy", "--epochs", 2, "--no-observer"]
    summary, audit = audited(tmp_path, *rows, *flags)
    check(summary, audit, {(0, 1), (1, 0)})
    assert {(flow.kind, flow.bytes / flow.calls) for flow in iterating(audit)} == {
        ("send", 4 * summary["dimension"] + 8)
    }


def test_nothing_travels_against_a_one_way_link(tmp_path):
    flags = [*PATH, "--graph", "directed-ring", "--method", "push-pull"]
    check(*audited(tmp_path, *flags), set(nx.cycle_graph(4, nx.DiGraph).edges))


@pytest.mark.parametrize(
    ("method", "finding"),
    [
        (f"{PROGRAMS}/cheats.py:Averages", "collective MPI_Allreduce on MPI_COMM_WORLD (160 calls"),
        (f"{PROGRAMS}/cheats.py:Whispers", "node 0 sent 3.2 kB to node 3, which is not its neighbour"),
        (f"{PROGRAMS}/cheats.py:HidesAmongTheObservers", "but the summary declares"),
        (f"{PROGRAMS}/cheats.py:WhispersAmongTheObservers", "but the summary declares"),
        (f"{PROGRAMS}/cheats.py:StopsTheClock", "that the audit did not see"),
        ("centralized", "collective MPI_Igather on dsg-algorithm"),
    ],
    ids=["averages", "whispers", "hides", "hides a send", "unmarks", "centralized"],
)
def test_the_audit_catches_a_cheat(tmp_path, method, finding):
    _, audit = audited(tmp_path, *PATH, "--method", method, status=3)
    assert not audit.passed
    assert any(finding in violation for violation in audit.violations), audit


def test_without_the_observer_there_is_no_collective_and_the_iterates_are_the_same(tmp_path):
    flags = ["-n", 4, "--graph", "path", "--method", "dsg,auto", "--tol", 1e-4, "--checkpoint-every", 50]
    summary, audit = audited(tmp_path, *flags, "--no-observer")
    assert {(flow.kind, flow.communicator) for flow in iterating(audit)} == {("send", "dsg-algorithm")}
    check(summary, audit, PATH_LINKS)
    run(tmp_path / "observed", *flags)
    for method, x in iterates(tmp_path / "observed").items():
        assert np.array_equal(x, iterates(tmp_path / "out")[method])


@pytest.mark.parametrize(("iterations", "untouched"), [(1, 5), (3, 3), (5, 1)])
def test_news_travels_one_hop_a_round(tmp_path, iterations, untouched):
    """Only b changes, as L is a declared global constant. The self-tuning methods declare none, so A changes too."""
    p = Dense.random(nx.path_graph(7))
    for methods, factor in (("dsg,tracking,extra,nids", 1), ("dsg-balanced,auto", 3)):
        changed = Dense(p.graph, np.concatenate([factor * p.A[:1], p.A[1:]]), np.concatenate([p.b[:1] + 1, p.b[1:]]))
        for name, instance in (("before", p), ("after", changed)):
            flags = ["--method", methods, "--iterations", iterations, "--tol", 0, "--overwrite"]
            run(tmp_path / name, *instance.flags(tmp_path), *flags)
        for method, x in iterates(tmp_path / "before").items():
            same = (x == iterates(tmp_path / "after")[method]).all(axis=1)
            assert same[-untouched:].all(), method
            assert not same[:iterations].any(), method


def test_a_private_constraint_travels_one_hop_a_round(tmp_path):
    p, upper = Dense.random(nx.path_graph(6)), np.full((6, 4), 40.0)
    for name, bound in (("before", 40), ("after", 1)):
        upper[0] = bound
        run(tmp_path / name, *p.flags(tmp_path, upper=upper), "--method", PROXIMAL, "--iterations", 4, "--tol", 0)
    for method, x in iterates(tmp_path / "before").items():
        same = (x == iterates(tmp_path / "after")[method]).all(axis=1)
        # The first prox follows the first round, so its effect has had three.
        assert same[4:].all() and not same[:3].any(), method


@pytest.mark.parametrize(
    ("iterations", "method"), [(2, "auto-newton"), (5, "auto-newton"), (6, "auto-newton@metric=diagonal")]
)
def test_matrices_travel_one_hop_a_round_too(tmp_path, iterations, method):
    p = Dense.random(nx.path_graph(8))
    changed = Dense(p.graph, np.concatenate([3 * p.A[:1], p.A[1:]]), p.b)
    for name, instance in (("before", p), ("after", changed)):
        flags = ["--method", method, "--iterations", iterations, "--tol", 0]
        rounds = run(tmp_path / name, *instance.flags(tmp_path), *flags)["runs"][0]["rounds"]
    same = (iterates(tmp_path / "before")[method] == iterates(tmp_path / "after")[method]).all(axis=1)
    assert same.tolist() == [hops > rounds for hops in range(8)]


@pytest.fixture
def own_files(tmp_path):
    tables = np.random.default_rng(0).normal(size=(3, 20, 4))
    for rank, table in enumerate(tables):
        np.savetxt(tmp_path / f"part-{rank}.csv", table, delimiter=",", header="a,b,c,y", comments="")
    np.savetxt(tmp_path / "whole.csv", tables.reshape(-1, 4), delimiter=",", header="a,b,c,y", comments="")
    return tables


def test_no_rank_opens_anothers_file(tmp_path, own_files):
    spy = (
        "import os, runpy, sys\n"
        "def hook(event, args):\n"
        "    if event == 'open' and 'part-' in str(args[0]):\n"
        "        print(f\"opened {os.environ['PMI_RANK']} {os.path.basename(args[0])}\\n\", end='', flush=True)\n"
        f"sys.addaudithook(hook); runpy.run_path({DSG!r}, run_name='__main__')"
    )
    flags = ["--problem", "ridge", "--data", tmp_path / "part-{rank}.csv", "--out", tmp_path / "out", "--no-plot"]
    done = execute([*mpiexec(3), PYTHON, "-c", spy, "run", *flags])
    assert done.returncode == 0, done.stderr
    assert set(re.findall(r"opened (\d) (\S+)", done.stdout)) == {(str(rank), f"part-{rank}.csv") for rank in range(3)}


@pytest.mark.parametrize(("name", "rows_travel"), [("part-{rank}.csv", False), ("whole.csv", True)])
def test_rows_travel_only_when_one_file_is_dealt_out(tmp_path, own_files, name, rows_travel):
    flags = ["-n", 3, "--problem", "ridge", "--data", tmp_path / name, "--no-standardize"]
    audited(tmp_path, *flags, payloads=True)
    wire = sent_bytes(tmp_path)
    cells = own_files.ravel()
    seen = sum(cell.tobytes() in wire or f"{cell:.18e}".encode() in wire for cell in cells)
    assert seen == (len(cells) * 2 // 3 if rows_travel else 0)
