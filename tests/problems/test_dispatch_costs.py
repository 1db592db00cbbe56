"""Piecewise-linear generator costs, and the parts of a MATPOWER case that dispatch cannot use."""

import csv

import numpy as np
import pytest
from launching import run
from scipy.optimize import linprog

import dsg_mpi
from dsg_mpi import InputError


def case(folder, load, generators, more=""):
    """Two linked buses. Each generator is its bus, Pmin, Pmax and its row of gencost."""
    gen = "\n".join(f"{bus} 0 0 0 0 1 100 1 {most} {least}" for bus, least, most, _ in generators)
    gencost = "\n".join(cost for *_, cost in generators)
    (folder / "case.m").write_text(
        f"function mpc = two\nmpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1.1 0.9; 2 1 {load} 0 0 0 1 1 0 20 1 1.1 0.9];\n"
        f"mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1];\nmpc.gen = [{gen}];\nmpc.gencost = [{gencost}];\n{more}\n"
    )
    return folder / "case.m"


def dispatch(path):
    return dsg_mpi.run(problem="dispatch", data=path, engine="local", progress="off", plot=False)


TWO = [(1, 0, 40, "1 0 0 3 0 0 20 200 40 800"), (2, 0, 40, "1 0 0 3 0 0 20 400 40 1200")]


@pytest.mark.slow
def test_piecewise_costs_on_ranks_give_one_output_per_generator(tmp_path):
    dear = (1, 2, 40, "2 0 0 2 50 0 0 0 0 0")
    (result,) = run(tmp_path / "out", "--problem", "dispatch", "--data", case(tmp_path, 52, [*TWO, dear]))["runs"]
    assert result["status"] == "converged"
    assert (result["objective"], *result["solution"]) == pytest.approx((900 + 100, 30), rel=1e-6)
    rows = csv.DictReader((tmp_path / "out/allocation.csv").read_text().splitlines())
    assert [float(row["output_mw"]) for row in rows] == pytest.approx([30, 20, 2], abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_piecewise_costs_equal_the_largest_of_their_lines(tmp_path, seed):
    """That is MATPOWER's formulation. The limits fall on, between and beyond the points."""
    rng, n = np.random.default_rng(seed), 4
    limits, generators, rows, sides = np.sort(5.0 * rng.integers(-2, 12, (n, 2))), [], [], []
    limits[0, 1] = np.inf
    for k, (least, most) in enumerate(limits):
        outputs = np.cumsum(5 * rng.integers(1, 4, rng.integers(2, 6)))
        slopes = np.sort(rng.integers(1, 9, len(outputs) - 1))
        costs = np.cumsum([rng.integers(50), *slopes * np.diff(outputs)])
        points = " ".join(map(str, np.c_[outputs, costs].ravel()))
        generators.append((1 + k // 2, least, most, f"1 0 0 {len(outputs)} {points}"))
        rows += [slope * np.eye(2 * n)[k] - np.eye(2 * n)[n + k] for slope in slopes]
        sides += list(slopes * outputs[:-1] - costs[:-1])
    load = limits[:, 0].sum() + rng.uniform(0, 100)
    least = linprog([0] * n + [1] * n, rows, sides, [[1] * n + [0] * n], load, [*limits, *[(None, None)] * n]).fun
    result = dispatch(case(tmp_path, load, generators))["auto"]
    assert (result.status, result.objective) == ("converged", pytest.approx(least, rel=1e-6))
    assert [len(outputs) for outputs in result.allocation.values()] == [2, 2]
    assert sum(map(sum, result.allocation.values())) == pytest.approx(load, rel=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        ("1 0 0 3 0 0 20 600 40 800", "slope falls from 30 to 10 at 20 MW"),
        ("1 0 0 3 0 0 20 200 20 800", "rising outputs"),
        ("1 0 0 1 0 0", "two or more points"),
        ("1 0 0 3 0 0 20 200", "n finite points"),
        ("1 0 0 2 0 0 20 200 40 800", "more than the n = 2 points"),
    ],
)
def test_a_faulty_piecewise_cost_is_refused(tmp_path, cost, message):
    with pytest.raises(InputError, match=f"line 7: the cost of generator 2 .*{message}"):
        dispatch(case(tmp_path, 50, [TWO[0], (2, 0, 40, cost)]))


def test_fields_that_change_matpowers_answer_get_a_note(tmp_path):
    more = "mpc.A = sparse([1 0]); mpc.l = 0; mpc.u = [1];\nmpc.reserves.req = 25;\nmpc.if.map = [1 1];\nmpc.N = [];"
    notes = [note for note in dispatch(case(tmp_path, 50, TWO, more)).notes if "may differ" in note]
    assert [note.split("(")[1].split(")")[0] for note in notes] == ["mpc.A, mpc.l, mpc.u", "mpc.reserves", "mpc.if"]


def test_a_node_too_large_to_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"bus 1 has 3,000 generators.* new buses"):
        dispatch(case(tmp_path, 50, [(1, 0, 1, "2 0 0 2 10 0")] * 3000))
    with pytest.raises(InputError, match="node 0, there are 100,000 variables"):
        dsg_mpi.simulate([dsg_mpi.Participant(linear=np.ones(100_000))] * 2, "path")
