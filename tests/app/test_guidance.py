"""A user is led to the right place: to an option's name, and to the line of their code that caused a warning."""

import inspect
import pydoc
import re

import numpy as np
import pytest
from launching import assert_refused, dsg

import dsg_mpi
from dsg_mpi import InputError, paper_cost
from dsg_mpi.app.keywords import RunKeywords, SolveOptions

COSTS = [paper_cost(node, dimension=2) for node in range(4)]
QUIET = {"graph": "ring", "engine": "local", "progress": "off"}
X = np.random.default_rng(0).normal(size=(40, 3))


@pytest.mark.parametrize(
    ("name", "keywords"), [("run", RunKeywords), ("solve", SolveOptions), ("simulate", SolveOptions)]
)
def test_help_lists_and_describes_every_keyword(name, keywords):
    function = getattr(dsg_mpi, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    described = set(re.findall(r"^ {4}(\w+) : .+\n {8}\S", text, re.MULTILINE))
    named = set(inspect.signature(function).parameters) - {"options"}
    assert described == named | set(keywords.__annotations__)


@pytest.mark.parametrize(
    ("given", "meant"), [("lr", "step"), ("max_iter", "iterations"), ("topology", "graph"), ("x0", "start")]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda **options: dsg_mpi.run(nodes=4, engine="local", progress="off", **options),
        lambda **options: dsg_mpi.simulate(COSTS, "ring", **options),
        lambda **options: dsg_mpi.sweep(nodes=4, jobs=1, progress="off", **options),
    ],
    ids=["run", "simulate", "sweep"],
)
def test_another_librarys_keyword_gets_our_name(call, given, meant):
    with pytest.raises(InputError, match=rf"'{given}'\. Did you mean '{meant}'\?$"):
        call(**{given: 1})


def test_another_librarys_flag_gets_our_name(tmp_path):
    assert_refused(dsg("run", "-n", 2, "--lr", 0.1, cwd=tmp_path), "--lr", "Did you mean --step")


def assert_warns_at_its_own_line(call, phrase):
    """`call` is a lambda that takes up one line."""
    with pytest.warns(UserWarning, match=phrase) as caught:
        call()
    places = {(each.filename, each.lineno) for each in caught if each.category is UserWarning}
    assert places == {(__file__, call.__code__.co_firstlineno)}


@pytest.mark.parametrize("engine", ["local", "mpi"])
def test_a_warning_from_run_points_at_the_caller(engine):
    options = QUIET | {"nodes": 2, "method": "dgd", "iterations": 5, "engine": engine}
    assert_warns_at_its_own_line(lambda: dsg_mpi.run(**options), "does not declare itself exact")


def test_a_warning_from_simulate_points_at_the_caller():
    options = {"method": "dgd", "iterations": 5}
    assert_warns_at_its_own_line(lambda: dsg_mpi.simulate(COSTS, "ring", **options), "does not declare itself exact")


def test_a_warning_from_sweep_points_at_the_caller():
    options = QUIET | {"costs": COSTS, "methods": "nids", "steps": "1/L", "seeds": 2, "jobs": 1}
    assert_warns_at_its_own_line(lambda: dsg_mpi.sweep(**options), "seeds changed nothing")


def test_a_warning_from_load_points_at_the_caller(tmp_path):
    dsg_mpi.run(costs=COSTS, method="nids", iterations=5, tol=0, out=tmp_path, plot=False, **QUIET)
    file = tmp_path / "history.csv"
    file.write_text("".join(file.read_text().splitlines(keepends=True)[:-1]))
    assert_warns_at_its_own_line(lambda: dsg_mpi.load(tmp_path), "ends at iteration 4 of 5")


def test_a_warning_from_predict_points_at_the_caller():
    result = dsg_mpi.run(problem="ridge", data=(X, X.sum(axis=1)), nodes=4, method="nids", iterations=2, **QUIET)[
        "nids"
    ]
    assert_warns_at_its_own_line(lambda: result.predict(X), "may be poor")
