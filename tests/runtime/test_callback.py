"""A callback sees every node, in the caller's process, and can stop a run."""

import os

import numpy as np
import pytest
from launching import run

import dsg_mpi
from dsg_mpi import InputError

OPTIONS = {"nodes": 3, "graph": "path", "dimension": 2, "progress": "off", "plot": False}


@pytest.mark.slow
def test_both_engines_show_the_same_views_in_this_process():
    views = {"local": [], "mpi": []}
    for engine, seen in views.items():
        options = OPTIONS | {"method": "auto,robust-tracking", "iterations": 7, "tol": 0, "engine": engine}
        dsg_mpi.run(**options, callback=lambda view: seen.append((os.getpid(), view)), callback_every=3)  # noqa: B023
        assert [(pid, view.method, view.iteration) for pid, view in seen] == [
            (os.getpid(), method, k) for method in ("auto", "robust-tracking") for k in (0, 3, 6)
        ]
    for (_, local), (_, on_ranks) in zip(*views.values(), strict=True):
        cut_short = dsg_mpi.run(**OPTIONS, method=local.method, iterations=local.iteration, tol=0, engine="local")
        np.testing.assert_array_equal(local.iterates, cut_short.runs[0].iterates)
        assert vars(local.state).keys() == vars(on_ranks.state).keys()
        for name, value in vars(local.state).items():
            assert value.shape == getattr(on_ranks.state, name).shape, name
            np.testing.assert_allclose(value, getattr(on_ranks.state, name), rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("engine", ["local", "mpi"])
@pytest.mark.slow
def test_true_stops_one_method_and_the_run_resumes_without_the_callback(engine, tmp_path):
    def stop(view):
        view.iterates[:] = 0  # This must not reach the nodes.
        return view.method == "nids" and view.iteration == 5

    options = OPTIONS | {"method": "nids,auto", "engine": engine}
    results = dsg_mpi.run(**options, callback=stop, out=tmp_path)
    assert (results["nids"].status, results["nids"].iterations, results["auto"].status) == ("stopped", 5, "converged")
    assert dsg_mpi.load(tmp_path)["nids"].history["iteration"].tolist() == list(range(6))
    resumed, whole = dsg_mpi.run(out=tmp_path, resume=True, progress="off", plot=False), dsg_mpi.run(**options)
    assert resumed["nids"].iterates.tobytes() == whole["nids"].iterates.tobytes()


def test_only_true_stops():
    costs = [dsg_mpi.paper_cost(node) for node in range(3)]
    assert dsg_mpi.simulate(costs, "path", callback=lambda view: 17, iterations=5, tol=0).iterations == 5
    assert dsg_mpi.simulate(costs, "path", callback=lambda view: np.True_).iterations == 0


@pytest.mark.parametrize("engine", ["local", "mpi"])
@pytest.mark.slow
def test_an_exception_in_it_reaches_the_caller(engine):
    with pytest.raises(ZeroDivisionError):
        dsg_mpi.run(**OPTIONS, engine=engine, callback=lambda view: 1 / (view.iteration - 4))


@pytest.mark.slow
def test_the_flag_names_a_function_and_a_stop_is_no_failure(tmp_path):
    (tmp_path / "watch.py").write_text("def enough(view):\n    return view.iteration >= 6\n")
    flags = ["-n", 3, "--callback", f"{tmp_path}/watch.py:enough", "--callback-every", 4]
    (summary,) = run(tmp_path / "out", *flags)["runs"]
    assert (summary["status"], summary["iterations"]) == ("stopped", 8)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"callback": 3}, "must be a function"),
        ({"callback_every": 3}, "does nothing"),
        ({"callback": print, "callback_every": 0}, "whole number"),
        ({"callback": print, "crash": "1:2"}, "die or join"),
        ({"callback": print, "private": True, "engine": "mpi"}, "gathers every node"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(**OPTIONS | {"engine": "local"} | options)
