"""The optimum is sought only within a share of the run, and a crawl is explained."""

import numpy as np
import pytest
from sklearn.datasets import load_wine

import dsg_mpi
from dsg_mpi.runtime.listener import Listener

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(600, 450))
DATA = {"problem": "logistic", "data": (X, X[:, 0] + RANDOM.normal(size=600) > 0), "nodes": 3, "method": "auto"}
HERE = {"engine": "local", "progress": "off"}


@pytest.fixture
def dear_gradients(monkeypatch):
    monkeypatch.setattr("dsg_mpi.problems.reference.optimum.SECONDS_PER_OPERATION", 1e-6)


def test_a_dear_search_is_skipped_for_the_gradient_norm(dear_gradients, monkeypatch):
    monkeypatch.setattr(
        "dsg_mpi.problems.reference.total.TotalCost.gradient", lambda *arguments: pytest.fail("it searched")
    )
    results = dsg_mpi.run(**DATA, **HERE)
    result = results["auto"]
    assert (results.optimum, result.relative_error, result.status) == (None, None, "converged")
    assert any("--full-reference" in note for note in results.notes)
    assert "gradient norm" in repr(results)
    assert result.history["gradient_norm"][-1] == pytest.approx(result.gradient_norm, rel=1e-3)
    assert result.gradient_norm < 1e-5 * result.history["gradient_norm"][0]


@pytest.mark.parametrize("needing", [{"target_error": 1e-6}, {"full_reference": True}, {"measure": "objective-gap"}])
def test_it_is_made_in_full_where_it_is_needed_and_shows_progress(dear_gradients, monkeypatch, needing):
    shown = []
    monkeypatch.setattr(Listener, "waiting", lambda self, text: shown.append(text))
    assert dsg_mpi.run(**DATA, **HERE, **needing)["auto"].relative_error < 1e-5
    assert "seeking the optimum" in shown[0]


@pytest.mark.slow
def test_a_long_run_pays_for_it_afterwards(dear_gradients):
    results = dsg_mpi.run(**DATA | {"method": ["nids", "auto"]}, **HERE, step="0.3/L")
    known = dsg_mpi.run(**DATA, **HERE, full_reference=True).optimum
    assert np.isnan(results["nids"].history["relative_error"]).all()
    assert np.isfinite(results["auto"].history["relative_error"]).all()
    error = np.linalg.norm(results["nids"].iterates - known, axis=1).mean() / np.linalg.norm(known)
    assert results["nids"].relative_error == pytest.approx(error, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_crawl_is_explained_and_its_cure_works(engine):
    table = load_wine().data
    options = {
        "problem": "ridge",
        "data": (table[:, 1:], table[:, 0]),
        "nodes": 3,
        "iterations": 400,
        "progress": "off",
    }
    results = dsg_mpi.run(**options, method=["auto", "auto-newton"], engine=engine)
    assert all(words in results["auto"].advice for words in ("condition number", "scales", "--method auto-newton"))
    assert (results["auto-newton"].status, results["auto-newton"].advice) == ("converged", None)
    assert "Raise --iterations" in dsg_mpi.run(nodes=8, graph="path", iterations=150, **HERE)["dsg"].advice
