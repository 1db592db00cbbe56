"""A problem that is declared non-convex has no reference, and nothing claims an optimum."""

import numpy as np
import pytest
from launching import run

import dsg_mpi
from dsg_mpi import InputError

HERE = {"engine": "local", "graph": "ring", "nodes": 4, "progress": "off"}


class TwoWells:
    """A quarter of (x² − 1)² + x/2, tilted at each node. The well at about +0.93 is the higher one."""

    dimension = 1

    def __init__(self, rank, size):
        self.tilt, self.non_convex = 0.5 + rank - (size - 1) / 2, rank == 2

    def value(self, x):
        return ((x[0] ** 2 - 1) ** 2 + self.tilt * x[0]) / 4

    def gradient(self, x):
        return (4 * x * (x**2 - 1) + self.tilt) / 4


WELLS = HERE | {"costs": TwoWells, "start": [1.5]}


@pytest.mark.slow
def test_one_cost_declares_it_and_a_local_minimum_is_not_called_an_optimum(tmp_path):
    results = dsg_mpi.run(**WELLS, method="tracking", step=0.02)
    result, higher = results["tracking"], np.roots([4, 0, -4, 0.5]).max()
    assert result.status == "converged"
    assert result.solution == pytest.approx([higher], abs=1e-5)
    assert "other points may be better" in result.advice
    assert (results.optimum, result.relative_error, results.about["optimal_objective"]) == (None, None, None)
    assert result.history["objective"][[0, -1]] == pytest.approx([(x**2 - 1) ** 2 + x / 2 for x in (1.5, higher)])
    assert result.history["gradient_norm"][0] == pytest.approx(8)
    assert "objective" in repr(results).partition("\n")[0]
    assert results.plot().get_ylabel() == "objective"
    assert "the optimum" not in results.report(tmp_path).read_text()


def test_the_default_method_needs_no_constants():
    result = dsg_mpi.run(**WELLS).runs[0]
    assert result.status == "converged"
    assert result.gradient_norm < 1e-4


def test_the_flag_declares_it_and_is_stored(tmp_path):
    summary = run(tmp_path, "-n", 2, "--non-convex", "--iterations", 20, "--tol", 0)
    assert summary["error_kind"] is None
    again = dsg_mpi.run(tmp_path / "experiment.toml", engine="local", progress="off")
    assert again.optimum is None
    assert again.runs[0].history["objective"][-1] == pytest.approx(summary["runs"][0]["objective"])


@pytest.mark.parametrize("declared", [{"non_convex": True}, {"costs": TwoWells}], ids=["option", "cost"])
@pytest.mark.parametrize(
    "asked",
    [{"target_error": 0.1}, {"full_reference": True}, {"measure": "objective-gap"}, {"optimum": [1.0]}],
    ids=str,
)
def test_what_needs_an_optimum_is_refused(declared, asked):
    with pytest.raises(InputError, match="non-convex"):
        dsg_mpi.run(**HERE, **declared, **asked)


@pytest.mark.slow
def test_a_sweep_chooses_the_least_objective(tmp_path):
    options = {key: value for key, value in WELLS.items() if key != "progress"} | {"iterations": 40}
    steps = [0.001, 0.01, 0.1]
    found = dsg_mpi.sweep(**options, method="tracking", steps=steps, jobs=1, progress="off", out=tmp_path)
    values = [
        dsg_mpi.run(**WELLS, method="tracking", step=step, iterations=40, tol=0).runs[0].objective for step in steps
    ]
    (best,) = dsg_mpi.load(tmp_path).best
    assert (float(best.step), best.score.median) == (steps[np.argmin(values)], pytest.approx(min(values)))
    assert "objective" in (tmp_path / "best.tex").read_text()
    assert "optimum" not in repr(found) + found.report(tmp_path).read_text().replace("no optimum", "")
