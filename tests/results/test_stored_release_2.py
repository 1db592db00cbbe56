"""Folders that the second release wrote still open, save, report and resume.

The folders in tests/stored are never written again, so every test works on a copy.
"""

import contextlib
import dataclasses
import json
import runpy
import shutil

import numpy as np
import pytest
from launching import ROOT, history, iterates

import dsg_mpi

STORED = ROOT / "tests/stored/release-2"
INPUTS = runpy.run_path(str(STORED / "inputs.py"))
RUNS, FIRST_END, SECOND_END = INPUTS["RUNS"], INPUTS["STORED"], INPUTS["CONTINUED"]


@pytest.fixture
def folder(name, tmp_path):
    return shutil.copytree(STORED / name, tmp_path / "old")


def resume(name, folder, **changes):
    if "model" in RUNS[name]:
        pytest.importorskip("torch")
    return dsg_mpi.run(out=folder, resume=True, **INPUTS["COMMON"] | RUNS[name] | changes)


def reached_by_the_release(name):
    with np.load(STORED / "continued.npz") as file:
        return {key.removeprefix(f"{name}."): file[key] for key in file if key.startswith(f"{name}.")}


def assert_goes_on_from_the_checkpoint(result, name):
    """A run that began again from iteration 0 would have recorded other times than the stored ones."""
    before = history(STORED / name, result.method)
    assert result.history["iteration"][-1] == result.iterations > FIRST_END
    for column in ("iteration", "rounds", "bytes", "seconds"):
        np.testing.assert_allclose(result.history[column][:FIRST_END], before[column][:FIRST_END], err_msg=column)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_with_all_that_its_files_hold(name, folder):
    results, summaries = dsg_mpi.load(folder), json.loads((folder / "summary.json").read_text())["runs"]
    assert list(results) == [summary["method"] for summary in summaries] == list(reached_by_the_release(name))
    for summary, result in zip(summaries, results.values(), strict=True):
        assert result.iterations == FIRST_END
        for field in summary.keys() - {"traffic", "solution", "step_range", "parts"}:
            assert getattr(result, field) == summary[field], field
        assert result.traffic.bytes == summary["traffic"]["bytes"]
        np.testing.assert_array_equal(result.solution, np.array(summary["solution"], result.solution.dtype))
        np.testing.assert_array_equal(result.iterates, iterates(folder)[result.method])
        for column, values in history(folder, result.method).items():
            if not np.isnan(values).all():
                np.testing.assert_array_equal(result.history[column], values, err_msg=column)
        assert (result.allocation is not None) == (name == "coupled")
        assert (result.module_state is not None) == (name == "model")


@pytest.mark.parametrize("name", ["regularized", "auto-newton", "batches"])
def test_a_stored_linear_model_predicts(name, folder):
    for result in dsg_mpi.load(folder).values():
        weights = result.coefficients
        scores = INPUTS["X"] @ [value for key, value in weights.items() if "intercept" not in key]
        with pytest.warns(match="may be poor") if name != "batches" else contextlib.nullcontext():
            assert result.predict(INPUTS["X"]).astype(int).tolist() == (scores > 0).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_saves_again_and_makes_a_report(name, folder, tmp_path):
    stored = dsg_mpi.load(folder)
    stored.save(tmp_path / "new")
    saved = dsg_mpi.load(tmp_path / "new")
    assert list(saved) == list(stored)
    files = {path.name for path in folder.iterdir() if path.is_file()}
    assert files <= {path.name for path in (tmp_path / "new").iterdir()}
    page = stored.report(tmp_path / "report").read_text()
    for method, result in saved.items():
        np.testing.assert_equal(dataclasses.asdict(result), dataclasses.asdict(stored[method]))
        assert method in page


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if name == "model" else []) for name in RUNS if name != "coupled"],
)
@pytest.mark.slow
def test_a_run_resumes_to_the_iterates_that_the_release_reached(name, folder):
    results = resume(name, folder, iterations=SECOND_END)
    for method, expected in reached_by_the_release(name).items():
        rounding = 1e-5 if expected.dtype == np.float32 else 1e-10
        np.testing.assert_allclose(results[method].iterates, expected, rtol=rounding, atol=rounding / 10)
        assert_goes_on_from_the_checkpoint(results[method], name)


@pytest.mark.parametrize("name", ["coupled"])
def test_a_coupled_run_resumes_to_the_optimum(name, folder):
    """The coupled method was corrected after the release, so its iterates need not be the release's."""
    result = resume(name, folder, iterations=5000, tol=1e-9)["auto"]
    # Plant i costs (1 + i) p + p²/2, and they supply 16 in all. The first stops at its limit of 5, and the others
    # share the remaining 11 at an equal marginal cost of 20/3.
    expected = [5, 20 / 3 - 2, 20 / 3 - 3, 20 / 3 - 4]
    assert result.status == "converged"
    assert [result.allocation[node][0] for node in range(4)] == pytest.approx(expected, abs=1e-6)
    assert_goes_on_from_the_checkpoint(result, name)


def stored_rows():
    return [json.loads(line) for line in (STORED / "sweep/runs.jsonl").read_text().splitlines()]


def assert_has_the_stored_rows(sweep):
    for row, stored in zip(sweep.runs, stored_rows(), strict=True):
        for field in ("method", "seed", "step", "status", "iterations", "rounds", "bytes", "rounds_to_target"):
            assert getattr(row, field) == stored[field], field
        assert row.relative_error == pytest.approx(stored["relative_error"], rel=1e-5)
    assert [(best.method, best.step) for best in sweep.best] == [("nids", "1/L")]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sweep"])
def test_the_sweep_opens_saves_again_and_makes_a_report(folder, tmp_path):
    stored = dsg_mpi.load(folder)
    assert_has_the_stored_rows(stored)
    stored.save(tmp_path / "new")
    assert_has_the_stored_rows(dsg_mpi.load(tmp_path / "new"))
    assert "nids" in stored.report(tmp_path / "report").read_text()


@pytest.mark.parametrize("kept", [[0, 1, 2, 3], [0, 1], [0, 3], []], ids=["all", "first seed", "scattered", "none"])
@pytest.mark.parametrize("name", ["sweep"])
def test_the_sweep_resumes_and_makes_only_the_runs_that_it_lacks(folder, kept):
    lines = (folder / "runs.jsonl").read_text().splitlines(keepends=True)
    (folder / "runs.jsonl").write_text("".join(lines[number] for number in kept))
    resumed = dsg_mpi.sweep(out=folder, resume=True, progress="off", **INPUTS["SWEEP"])
    assert_has_the_stored_rows(resumed)
    assert_has_the_stored_rows(dsg_mpi.load(folder))
    # A run that is made again takes another time than the stored one did.
    same_time = [row.seconds == stored["seconds"] for row, stored in zip(resumed.runs, stored_rows(), strict=True)]
    assert same_time == [number in kept for number in range(4)]
