"""Choosing a sweep's best setting by any figure."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import dsg_mpi
from dsg_mpi import InputError

RANDOM = np.random.default_rng(1)
X = RANDOM.normal(size=(200, 4))
Y = X[:, 0] - X[:, 1] + 0.5 * RANDOM.normal(size=200)
HERE = {"nodes": 4, "graph": "ring", "progress": "off"}
DATA = HERE | {"problem": "logistic", "data": (X, Y > 0), "test": 0.4, "split": "sorted", "iterations": 6}
STEPS = ["0.01/L", "0.3/L", "1.5/L"]


def first_entry(x):
    return x[0]


class Drifting:
    def __init__(self, node, size):
        self.node = node

    def at(self, t):
        return dsg_mpi.quadratic_cost(np.eye(2) * (1 + self.node), 5 + np.sin(0.1 * t + self.node + np.arange(2)))


@pytest.mark.parametrize(
    ("best_by", "pick", "figure"),
    [
        ("worst-test-accuracy", max, lambda run: min(run.test["nodes"])),
        ("worst_error", min, lambda run: run.worst_error),
        ("first_entry", min, lambda run: run.solution[0]),
        ("max:first_entry", max, lambda run: run.solution[0]),
    ],
)
def test_the_best_setting_is_that_of_separate_runs(best_by, pick, figure, tmp_path):
    options = DATA | {"method": "dgd", "measure": first_entry}
    values = {step: figure(dsg_mpi.run(**options, step=step, tol=0, engine="local")["dgd"]) for step in STEPS}
    dsg_mpi.sweep(**options, steps=STEPS, best_by=best_by, jobs=1, out=tmp_path)
    (best,) = dsg_mpi.load(tmp_path).best
    assert best.step == pick(values, key=values.get) and best.score.median == pytest.approx(values[best.step])
    assert len(set(values.values())) > 1


def test_finished_runs_can_be_chosen_among_by_bytes():
    found = dsg_mpi.sweep(**HERE, methods="nids", steps=["0.5/L", "1/L"], jobs=1)
    (best,) = found.best_by("bytes").best
    assert best.score.median == min(row.bytes_to_target for row in found.runs) and found.goal.heading == "rounds"
    assert "least median bytes to error 1e-06" in repr(found.best_by("bytes"))


def test_costs_that_change_are_compared_by_their_tracking_error():
    options = HERE | {"costs": Drifting, "change_every": 2, "iterations": 12, "method": "nids"}
    errors = [dsg_mpi.run(**options, step=step, engine="local")["nids"].tracking["error"] for step in STEPS]
    found = dsg_mpi.sweep(**options, steps=STEPS, jobs=1)
    assert found.best[0].score.median == min(errors) and "tracking error" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"best_by": "objective"}, "Add --measure objective"),
        ({"best_by": "test-rmse"}, "They have: .*worst-test-accuracy"),
        ({"best_by": "tracking-error"}, "--change-every"),
        ({"best_by": "bytes", "tol": 0}, "fixed length"),
        ({"best_by": first_entry}, "takes a name"),
    ],
)
def test_a_figure_that_the_runs_lack_is_refused_before_they_start(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        dsg_mpi.sweep(**DATA | options, methods="nids", steps=STEPS, jobs=1, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_resumed_sweep_keeps_its_choice_and_gains_the_columns_that_old_runs_lack(tmp_path):
    options = DATA | {"methods": "dgd", "steps": STEPS, "jobs": 1, "out": tmp_path}
    whole = dsg_mpi.sweep(**options, best_by="test_accuracy")
    first = (tmp_path / "runs.jsonl").read_text().splitlines(keepends=True)[0]
    (tmp_path / "runs.jsonl").write_text(first.replace("worst_test_accuracy", "another"))
    assert dsg_mpi.sweep(**options, resume=True).best[0].score == whole.best[0].score
    with open(tmp_path / "sweep.csv") as file:
        assert [bool(row["worst_test_accuracy"]) for row in csv.DictReader(file)] == [False, True, True]


def test_an_old_sweep_can_be_chosen_among_only_by_what_it_stored(tmp_path):
    old = dsg_mpi.load(shutil.copytree(Path(__file__).parents[1] / "stored/release-2/sweep", tmp_path / "old"))
    assert all(best.score.median == best.bytes for best in old.best_by("bytes").best)
    with pytest.raises(InputError, match="no worst-error"):
        old.best_by("worst-error")
