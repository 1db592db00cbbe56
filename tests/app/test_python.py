"""`dsg_mpi.run` and its results: from frames, on ranks that it starts or joins, and beside the command line."""

import dataclasses
import json
import shutil
import signal
import textwrap
import threading

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
from launching import (
    PYTHON,
    ROOT,
    assert_refused,
    dsg,
    execute,
    finish,
    iterates,
    mpiexec,
    run,
    started,
    tree,
    wait_until,
)
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

import dsg_mpi
from dsg_mpi import InputError, RunError, paper_cost
from dsg_mpi.app.console import Estimate, bar_line
from dsg_mpi.app.keywords import RunKeywords
from dsg_mpi.core.options.experiment import SECTIONS
from dsg_mpi.core.options.types import LaunchOptions
from dsg_mpi.results.tables import plain_table, run_table
from dsg_mpi.runtime.listener import Progress

CANCER = ROOT / "examples/data/breast_cancer.csv"
FRAME = pd.read_csv(CANCER, float_precision="round_trip")
HERE = {"engine": "local", "progress": "off"}
FIT = {"problem": "logistic", "label": "diagnosis", "method": ["auto", "nids@step=0.5/L"], "iterations": 40, "tol": 0}


@pytest.fixture(scope="module")
def fitted():
    return dsg_mpi.run(data=FRAME, graph=nx.cycle_graph(4), **FIT | HERE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "frame"), [("local", FRAME), ("mpi", pl.read_csv(CANCER))], ids=["pandas", "polars"]
)
def test_python_and_the_command_line_give_the_same_bits(tmp_path, engine, frame):
    flags = ["--problem", "logistic", "--data", CANCER, "--label", "diagnosis", "--method", "auto,nids@step=0.5/L"]
    flags += ["--graph", "ring", "-n", 4, "--iterations", 40, "--tol", 0, "--link-failure", 0.1, "--test", 0.2]
    summary = run(tmp_path, *flags, "--engine", engine)
    results = dsg_mpi.run(data=frame, graph=nx.cycle_graph(4), link_failure=0.1, test=0.2, engine=engine, **FIT)
    assert list(results) == [each["method"] for each in summary["runs"]] == FIT["method"]
    for method, x in iterates(tmp_path).items():
        assert results[method].iterates.tobytes() == x.tobytes()
    assert results["auto"].test == summary["runs"][0]["test"]
    assert results.optimum.tobytes() == dsg_mpi.load(tmp_path).optimum.tobytes()


def test_every_option_is_a_typed_keyword():
    declared = {name for section in SECTIONS.values() for name in section.names()} - {
        "seed_costs",
        "scale_labels",
        "site_names",
        "reference_levels",
        "known_categories",
    }
    extra = {"costs", "impairments", "slow_node", *LaunchOptions.__annotations__}
    assert set(RunKeywords.__annotations__) == declared | extra


def test_nothing_is_written_or_printed_unless_asked(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    dsg_mpi.run(nodes=2, method="auto", progress="off")
    assert (list(tmp_path.iterdir()), *capfd.readouterr()) == ([], "", "")


@pytest.mark.parametrize("layout", [np.array, sparse.csr_matrix])
def test_arrays_reach_scikit_learns_optimum(layout):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(60, 5)) * (rng.random((60, 5)) < 0.6), rng.normal(size=60)
    result = dsg_mpi.run(problem="ridge", data=(layout(X), y), nodes=3, method="auto", tol=1e-10, **HERE)["auto"]
    oracle = Ridge(alpha=0.01 * 60, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(result.solution, oracle.coef_, atol=1e-8)
    np.testing.assert_allclose(result.predict(layout(X)), oracle.predict(X), atol=1e-7)


def test_the_public_costs_and_split_are_those_of_a_run():
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(50, 4)), rng.integers(0, 2, 50)
    shares = dsg_mpi.split_rows(X, y, 4, "dirichlet", seed=3)
    costs = [dsg_mpi.data_cost("logistic", *share, rows=50, nodes=4) for share in shares]
    by_hand = dsg_mpi.simulate(costs, "ring", method="auto", tol=1e-10)
    options = {"graph": "ring", "nodes": 4, "method": "auto", "tol": 1e-10, "split": "dirichlet", "seed": 3}
    assert np.array_equal(
        by_hand.iterates, dsg_mpi.run(problem="logistic", data=(X, y), **options | HERE)["auto"].iterates
    )
    oracle = LogisticRegression(C=1 / (0.01 * 50), fit_intercept=False, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(by_hand.solution, oracle.coef_[0], atol=1e-6)
    pair = [dsg_mpi.quadratic_cost(a * np.eye(2), [b, -b]) for a, b in ((1, 0), (3, 4))]
    np.testing.assert_allclose(dsg_mpi.simulate(pair, "path", method="auto").solution, [3, -3], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dsg_mpi.quadratic_cost([[1, 2], [2, 1]], [0, 0]), "negative eigenvalue"),
        (lambda: dsg_mpi.data_cost("logistic", np.eye(2), [1, 2], rows=4, nodes=2), "0 or 1"),
        (lambda: dsg_mpi.data_cost("softmax", np.eye(2), [0, 1], rows=4, nodes=2), "classes"),
        (lambda: dsg_mpi.data_cost("ridge", [[np.nan]], [1], rows=4, nodes=2), "missing"),
        (lambda: dsg_mpi.run(methods="auto"), "Did you mean 'method'"),
        (lambda: dsg_mpi.run(data=FRAME, **HERE), "--problem ridge"),
        (lambda: dsg_mpi.run(costs=[paper_cost(0)], problem="ridge"), "only one"),
        (lambda: dsg_mpi.run(costs=[paper_cost(0)] * 3, graph=nx.path_graph(4)), "4 nodes"),
        (lambda: dsg_mpi.run(costs=[threading.Lock()] * 2), "cannot be sent"),
        (lambda: dsg_mpi.run(costs=[Descend] * 2, **HERE), "is a class"),
        (lambda: dsg_mpi.run(problem="ridge", data="a{rank}.csv", test="b{rank}.csv"), "give a share"),
        (lambda: dsg_mpi.run(checkpoint_every=5), "`out`"),
        (lambda: dsg_mpi.run(problem="logistic", data=FRAME, label="outcome", nodes=2), "outcome"),
    ],
)
def test_bad_input_raises_input_error(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_results_can_be_looked_at(fitted):
    assert [line.split()[0] for line in repr(fitted).splitlines()] == ["method", "auto", "nids@step=0.5/L"]
    assert "<td>nids@step=0.5/L</td>" in fitted._repr_html_()
    assert "nids" not in repr(fitted["auto"]) + fitted["auto"]._repr_html_()
    frame = fitted.history_frame()
    assert frame.groupby("method").relative_error.last()["auto"] == pytest.approx(fitted["auto"].relative_error)
    assert len(fitted["nids"].history_frame()) == 41
    axes = Figure().subplots()
    assert fitted.plot(axes, x="bytes") is axes
    assert np.array_equal(axes.lines[0].get_xdata(), fitted["auto"].history["bytes"])
    assert len(axes.get_legend().get_texts()) == 2
    with pytest.raises(KeyError, match="auto, nids"):
        fitted["extra"]


def test_named_coefficients_give_the_predictions(fitted):
    named = dict(fitted["auto"].coefficients)
    scores = named.pop("(intercept)") + FRAME[list(named)].to_numpy() @ list(named.values())
    classes = sorted(set(FRAME.diagnosis))
    assert fitted["auto"].predict(FRAME[FRAME.columns[::-1]]).tolist() == [classes[int(s > 0)] for s in scores]


@pytest.mark.slow
def test_saved_results_open_whole_and_report(fitted, tmp_path):
    fitted.save(tmp_path / "saved")
    loaded = dsg_mpi.load(tmp_path / "saved")
    for method, result in fitted.items():
        ours, theirs = dataclasses.asdict(result), dataclasses.asdict(loaded[method])
        np.testing.assert_equal(theirs, ours)
        assert loaded[method].coefficients == result.coefficients
    assert dsg("report", tmp_path / "saved").returncode == 0
    assert not any(b"pickle" in path.read_bytes() for path in (tmp_path / "saved").glob("*.*"))
    with pytest.raises(InputError, match="already holds results"):
        fitted.save(tmp_path / "saved")


def test_a_run_on_objects_resumes_from_python_and_says_so_elsewhere(tmp_path):
    given = {"data": FRAME, "graph": nx.cycle_graph(4), "plot": False} | HERE
    dsg_mpi.run(out=tmp_path, **given | FIT | {"iterations": 11})
    assert_refused(dsg("resume", tmp_path), "Python object", "resume=True")
    with pytest.raises(InputError, match="the data or the cost"):
        dsg_mpi.run(out=tmp_path, resume=True, **given | {"data": FRAME[1:]})
    resumed = dsg_mpi.run(out=tmp_path, resume=True, iterations=40, **given)
    assert "auto resumes from iteration 11." in resumed.notes
    assert np.array_equal(resumed["auto"].iterates, dsg_mpi.run(**given | FIT)["auto"].iterates)


def test_costs_and_methods_of_this_process_run_on_ranks_that_hold_only_their_own(capfd):
    class Cost:
        dimension = 2

        def __init__(self, centre):
            self.centre = centre

        def __setstate__(self, state):
            print(f"unpacked {state['centre']}\n", end="", flush=True)
            vars(self).update(state)

        def value(self, x):
            return (x - self.centre) @ (x - self.centre) / 2

        def gradient(self, x):
            return x - self.centre

    class Halve(dsg_mpi.Method):
        name = "halve"

        def init(self, node, x):
            return dsg_mpi.State(x, 2.0)

        def step(self, node, state):
            (state.x,) = node.mix(state.x - node.gradient(state.x) / 2)

    costs = [Cost(centre) for centre in (0.0, 3.0, 9.0)]
    result = dsg_mpi.run(costs=costs, graph="complete", method=Halve, iterations=3, tol=0, progress="lines")["halve"]
    np.testing.assert_allclose(result.solution, 4 * (1 - 1 / 8))
    printed = capfd.readouterr()
    assert sorted(printed.out.splitlines()) == ["unpacked 0.0", "unpacked 3.0", "unpacked 9.0"]
    assert "halve: max_iterations after 3 iterations" in printed.err


@pytest.mark.slow
def test_an_exception_on_a_rank_is_raised_here_with_its_place():
    def cost(rank, size):
        inner, calls = paper_cost(rank), []
        gradient = lambda x: calls.append(1) or (inner.gradient(x) if len(calls) < 90 or rank == 0 else {}["sensor"])  # noqa: E731
        return type(
            "Cost", (), {"dimension": 10, "value": staticmethod(inner.value), "gradient": staticmethod(gradient)}
        )

    with pytest.raises(RunError, match=r"rank 1 .*KeyError: 'sensor' \(in <lambda>, line"):
        dsg_mpi.run(costs=cost, nodes=2, step=0.001, tol=0, reference=False, progress="off")
    assert not psutil.Process().children()


@pytest.mark.slow
@pytest.mark.parametrize("saving", [False, True])
def test_an_interrupt_leaves_no_process_behind(tmp_path, saving):
    code = f"""
        import dsg_mpi, psutil
        def cost(rank, size):
            open("running", "w").close()
            return dsg_mpi.paper_cost(rank)
        try:
            dsg_mpi.run(costs=cost, nodes=3, tol=0, iterations=10**9, out={"out" if saving else None!r})
        except KeyboardInterrupt:
            print("interrupted", len(psutil.Process().children(recursive=True)), flush=True)
            input()
    """
    with started([PYTHON, "-c", textwrap.dedent(code)], cwd=tmp_path, stdin=-1) as process:
        wait_until((tmp_path / ("out/experiment.toml" if saving else "running")).exists, process)
        members = tree(process)[1:]
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "interrupted 0\n"
        assert len(members) >= 4
        assert not [member for member in members if member.is_running() and member.status() != "zombie"]
        finish(process)
    if saving:
        assert dsg_mpi.load(tmp_path / "out")["dsg"].status == "interrupted"


@pytest.mark.slow
def test_under_a_launcher_the_same_call_joins_the_ranks(tmp_path):
    code = f"""
        import dsg_mpi, networkx as nx, pandas as pd
        frame = pd.read_csv({str(CANCER)!r}, float_precision="round_trip")
        results = dsg_mpi.run(data=frame, graph=nx.cycle_graph(4), **{FIT})
        results.save("saved")
        right = (results["auto"].predict(frame) == frame.diagnosis).mean()
        print(f"{{results['auto'].objective}} {{right:.2f}}\\n", end="")
    """
    done = execute([*mpiexec(4), PYTHON, "-c", textwrap.dedent(code)], cwd=tmp_path)
    assert (done.returncode, done.stderr.count("Network: 4 nodes")) == (0, 1), done.stderr
    (line,) = set(lines := done.stdout.splitlines())
    assert (len(lines), float(line.split()[0])) == (4, dsg_mpi.load(tmp_path / "saved")["auto"].objective)
    assert float(line.split()[1]) > 0.95


@pytest.mark.slow
def test_a_program_for_the_first_release_gives_what_it_gave():
    stored = ROOT / "tests/stored/program-1"
    done = execute([*mpiexec(3), PYTHON, stored / "program.py"])
    assert (done.returncode, done.stderr) == (0, "")
    found, expected = json.loads(done.stdout), json.loads((stored / "expected.json").read_text())
    assert found["refused"]
    for ours, theirs in zip(found["runs"], expected["runs"], strict=True):
        np.testing.assert_allclose(ours.pop("iterates"), theirs.pop("iterates"), rtol=1e-9, atol=1e-12)
        assert ours.pop("history") == [*theirs.pop("history"), "worst_error"]  # A history may gain columns.
        for name in ("method", "status", "exact"):
            assert ours.pop(name) == theirs.pop(name)
        assert ours == {name: pytest.approx(value, rel=1e-9, abs=1e-12) for name, value in theirs.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clean", "impaired"])
def test_stored_folders_load_and_save_again(tmp_path, name):
    stored = dsg_mpi.load(shutil.copytree(ROOT / "tests/stored/format-1" / name, tmp_path / "old"))
    stored.save(tmp_path / "new")
    for method, result in dsg_mpi.load(tmp_path / "new").items():
        np.testing.assert_equal(dataclasses.asdict(result), dataclasses.asdict(stored[method]))
        assert method in repr(stored)


def test_a_narrow_table_keeps_every_cell_whole(fitted):
    table = run_table(fitted)
    text = plain_table(table, width=60)
    assert max(map(len, text.splitlines())) <= 60
    assert all(cell in text for row in table for cell in row)
    assert "[bold]x" in plain_table([["a"], ["[bold]x"]])


def test_the_bar_knows_that_a_short_run_is_nearly_done():
    estimate = Estimate(100_000, 1e-6)  # The error falls tenfold in ten iterations, and is known only late.
    assert estimate.share_done(Progress(8)) is None
    assert estimate.share_done(Progress(54, 10**-0.8, 8)) == pytest.approx(0.9)
    assert Estimate(200, 0).share_done(Progress(50)) == 0.25
    assert " 90% iteration 54" in bar_line("[auto]", 0.9, "iteration 54", 79)


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(shutil.copytree(ROOT / "examples", tmp_path / "examples") / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path / "examples", timeout=240, kernel_name="python3")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    assert any("━" in output.get("text", "") for output in outputs)


@dataclasses.dataclass
class Descend(dsg_mpi.Method):
    alpha: float
    name = "descend"

    def init(self, node, x):
        return dsg_mpi.State(x, 1 / self.alpha)

    def step(self, node, state):
        (state.x,) = node.mix(state.x - self.alpha * node.gradient(state.x))


class Edited(Descend):
    def step(self, node, state):
        (state.x,) = node.mix(state.x - self.alpha / 2 * node.gradient(state.x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"method": Descend(0.2)}, "settings of a method"),
        ({"method": Edited(0.1)}, "settings of a method"),
        ({"measure": lambda x: x[1]}, "a measure"),
        ({"test": FRAME[:9]}, "test data"),
        ({"optimum": np.ones(31)}, "optimum"),
    ],
)
@pytest.mark.filterwarnings("ignore:the gradient at the optimum")
def test_a_resume_refuses_objects_that_have_changed(tmp_path, change, cause):
    given = {
        "data": FRAME,
        "test": FRAME[:20],
        "method": Descend(0.1),
        "measure": lambda x: x[0],
        "optimum": np.zeros(31),
    }
    given |= HERE | {"out": tmp_path, "plot": False}
    dsg_mpi.run(problem="logistic", nodes=2, iterations=3, tol=0, **given)
    with pytest.raises(InputError, match=cause):
        dsg_mpi.run(resume=True, iterations=6, **given | change)
    resumed = dsg_mpi.run(resume=True, iterations=6, **given)
    with pytest.raises(InputError, match="checkpoints"):
        resumed.save(tmp_path, overwrite=True)


def test_launch_options_do_not_pass_unnoticed_in_one_process():
    with pytest.warns(UserWarning, match="--hostfile does nothing"):
        dsg_mpi.run(nodes=2, method="auto", hostfile="absent", **HERE)
