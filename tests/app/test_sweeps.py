"""Sweeps from Python: what they range over, their workers, resuming, their figures and their tables."""

import json
import os
import re
import shutil
import signal
import threading
import warnings
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pytest
from launching import DSG, PYTHON, ROOT, assert_refused, dsg, execute, finish, started, tree, wait_until
from matplotlib.figure import Figure

import dsg_mpi
from dsg_mpi import InputError, RunError
from dsg_mpi.core.parallel import usable_cores
from dsg_mpi.results.latex import latex_table
from dsg_mpi.results.report.sweep_figures import median_curve
from dsg_mpi.results.report.sweep_page import sweep_drawings, sweep_page
from dsg_mpi.results.sweeps.record import sweep_table, sweep_text

SMALL = {"nodes": 4, "graph": "ring", "dimension": 2, "iterations": 600, "progress": "off"}
OLD = ROOT / "tests" / "stored" / "sweep-format-1"


def sweep(**options):
    return dsg_mpi.sweep(**{key: value for key, value in (SMALL | {"jobs": 1} | options).items() if value is not None})


def timeless(results):
    return [
        (
            {key: value for key, value in row.to_json().items() if "seconds" not in key},
            {name: values.tobytes() for name, values in row.curves.items() if name != "seconds"},
        )
        for row in results.runs
    ]


def heavy_ball(scale=1.0):
    """A class that cannot be imported, as in a notebook."""

    @dataclass
    class Memory(dsg_mpi.State):
        u: np.ndarray
        g: np.ndarray
        last: np.ndarray

    @dataclass
    class HeavyBall(dsg_mpi.Method):
        alpha: float
        beta: float = 0.0
        name, exact, takes_step, factor = "heavy-ball", True, True, scale

        @classmethod
        def configure(cls, settings):
            return cls(settings.step_or(0.1))

        def init(self, node, x):
            g = node.gradient(x)
            return Memory(x, 1 / self.alpha, g, g, x)

        def step(self, node, s):
            Wx, Wu = node.mix(s.x, s.u)
            s.x, s.last = Wx - self.factor * self.alpha * s.u + self.beta * (s.x - s.last), s.x
            g = node.gradient(s.x)
            s.u, s.g = Wu + g - s.g, g

    return HeavyBall


GRID = {"steps": ["0.1/L", "0.2/L"], "seeds": 3, "vary": {"dimension": [2, 3], "beta": [0, 0.1, 0.95]}}
GRID |= {"dimension": None, "measure": "objective-gap"}


@pytest.fixture(scope="module")
def swept():
    return sweep(methods=[heavy_ball(), "nids@step=1/L", "nids"], **GRID)


@pytest.mark.slow
def test_options_make_cases_and_settings_are_tuned(swept):
    assert len(swept.runs) == 2 * 3 * (2 * 3 + 1 + 2)
    labels = ["heavy-ball", "nids@step=1/L", "nids"]
    assert [(b.options, b.method) for b in swept.best] == [({"dimension": d}, m) for d in (2, 3) for m in labels]
    frame = swept.frame()
    own = frame[(frame.method == "heavy-ball") & (frame.dimension == 3)].fillna({"rounds_to_target": np.inf})
    medians = own.groupby(["step", "beta"]).rounds_to_target.median()
    best = swept.best[3]
    assert (best.step, best.settings["beta"], best.score.median) == (*medians.idxmin(), medians.min())
    options = SMALL | {"dimension": 3, "seed": 2, "engine": "local", "target_error": 1e-6}
    (alone,) = dsg_mpi.run(method=heavy_ball().using(**best.runs[2].tuning), **options).values()
    assert (best.runs[2].relative_error, best.runs[2].rounds) == (alone.relative_error, alone.rounds)
    kept = best.runs[2].curves
    longest = max(swept.runs, key=lambda row: row.iterations)
    assert longest.iterations == longest.curves["iteration"][-1] > 3 * len(longest.curves["iteration"])
    assert alone.iterations_to_target in kept["iteration"]
    assert np.array_equal(kept["relative_error"], alone.history["relative_error"][kept["iteration"].astype(int)])
    assert "3 of 3" in repr(swept) and "<td>heavy-ball</td>" in swept._repr_html_()


@pytest.mark.slow
def test_workers_give_the_same_bits_in_the_same_order_and_write_nothing(swept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parallel = sweep(methods=[heavy_ball(), "nids@step=1/L", "nids"], jobs=2, **GRID)
    assert parallel.about["jobs"] == 2 and timeless(parallel) == timeless(swept)
    assert not list(tmp_path.iterdir()) and not psutil.Process().children()


def test_table_is_split_to_a_terminals_width(swept):
    *parts, _ = sweep_text(swept, 80).split("\n\n")
    assert len(parts) > 1 and max(len(line) for part in parts for line in part.splitlines()) <= 80
    assert all(part.startswith("dimension  method") for part in parts[1:])


@pytest.mark.slow
def test_saved_sweep_loads_whole(swept, tmp_path):
    swept.save(tmp_path)
    loaded = dsg_mpi.load(tmp_path)
    assert timeless(loaded) == timeless(swept) and repr(loaded) == repr(swept)
    assert list(pd.read_csv(tmp_path / "sweep.csv")) == list(swept.frame())
    with pytest.raises(InputError, match="--overwrite"):
        swept.save(tmp_path)
    assert_refused(dsg("resume", tmp_path), "Python objects", "resume=True")


@pytest.mark.slow
def test_overwriting_removes_the_earlier_report_and_none_of_the_users_figures(tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "mine.pdf").touch()
    options = {"methods": "robust-tracking", "steps": "0.1/L", "out": tmp_path, "observer": False, "iterations": 20}
    sweep(vary={"compress": "none,float32"}, tol=0, **options).report(tmp_path)
    assert (tmp_path / "figures" / "error-by-compress.pdf").exists()
    sweep(overwrite=True, **options)
    assert os.listdir(tmp_path / "figures") == ["mine.pdf"] and not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_file_flags_and_keywords_describe_the_same_sweep(tmp_path):
    (tmp_path / "line.edges").write_text("0 1\n1 2\n2 3\n")
    (tmp_path / "grid.toml").write_text(
        'method = "nids,tracking"\nnodes = 4\ndimension = 2\nstep = "0.2/L"\n'
        '[vary]\ngraph = ["line.edges"]\nseed = [3, 4]\nlink-failure = [0, 0.2]\nnids.step = "0.5/L..1/L"\n'
    )
    filed = dsg_mpi.sweep(tmp_path / "grid.toml", jobs=1, progress="off")
    words = "-n 4 --dimension 2 --methods nids,tracking --steps 0.2/L --graphs line.edges --seeds 3,4 --jobs 1 --out o"
    varied = "--vary", "link-failure=0,0.2", "--vary", "nids.step=0.5/L..1/L"
    assert dsg("sweep", *words.split(), *varied, cwd=tmp_path).returncode == 0
    assert timeless(dsg_mpi.load(tmp_path / "o")) == timeless(filed)
    assert [row.step for row in filed.runs[:4]] == ["0.5/L", "0.7071/L", "1/L", "0.2/L"] and len(filed.runs) == 16


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"vary": {"beta": [1, 2]}}, "nothing uses 'beta'"),
        ({"vary": {"safeguards": ["paper", "theory"]}}, "nothing uses 'safeguards'"),
        ({"vary": {"dsg.step": [0.1]}}, "nothing uses 'dsg.step'"),
        ({"vary": {"step": [0.1]}, "methods": "nids@step=0.2"}, "none of the methods"),
        ({"vary": {"l2": [0.1, 1]}}, "nothing uses 'l2'"),
        ({"vary": {"graph_period": [1, 5]}}, "without --graph-sequence"),
        ({"vary": {"nodes": [3, 5]}}, "both set and varied"),
        ({"vary": {"engine": ["mpi"]}}, "cannot be varied"),
        ({"vary": {"packet_loss": [0, 2]}}, "--packet-loss must be"),
        ({"vary": {"packet_loss": "0..0.4"}}, "start above 0"),
        ({"vary": {"packet_loss": []}}, "no values"),
        ({"vary": {"beta": [0.1, "much"]}, "methods": heavy_ball()}, "must be a number"),
        ({"checkpoint_every": 5}, "no checkpoints"),
        ({"jobs": 0}, "--jobs must be"),
        ({"jobs": 2, "engine": "mpi"}, "one at a time"),
        ({"resume": True}, "nothing to resume"),
    ],
)
def test_bad_grids_are_refused_before_the_first_run(tmp_path, options, phrase):
    with pytest.raises(InputError, match=phrase):
        sweep(**{"methods": "nids", "out": tmp_path / "out"} | options)
    assert not list(tmp_path.iterdir())


def test_seeds_that_change_nothing_count_as_one_instance():
    options = {"methods": "nids", "steps": "1/L", "seeds": 3, "graph": nx.cycle_graph(4)}
    with pytest.warns(UserWarning, match="seeds changed nothing"):
        fixed = sweep(costs=[dsg_mpi.paper_cost(node, dimension=2) for node in range(4)], **options)
    assert fixed.best[0].seeds == 1 and "3 of 3" not in repr(fixed) and not fixed.plot(Figure().subplots()).collections
    seeded = sweep(costs=lambda rank, size, seed: dsg_mpi.paper_cost(rank, dimension=2, seed=seed), **options)
    assert "3 of 3" in repr(seeded) and not seeded.notes and seeded.plot(Figure().subplots()).collections


def test_objects_that_cannot_travel_use_one_process():
    lock = threading.Lock()
    options = {"methods": "nids", "steps": "0.5/L,1/L", "measure": lambda x: float(lock.locked())}
    with pytest.raises(InputError, match="jobs=1"):
        sweep(jobs=2, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert sweep(jobs=None, **options).about["jobs"] == 1
    assert len(caught) == (len(usable_cores()) > 1)


def test_users_exception_in_the_workers_is_reported_once(capfd):
    class Broken(heavy_ball()):
        def step(self, node, state):
            raise ZeroDivisionError("my mistake")

    with pytest.raises(RunError, match=r"ZeroDivisionError: my mistake .*line \d+"):
        sweep(methods=Broken, jobs=2)
    assert "my mistake" not in capfd.readouterr().err and not psutil.Process().children()


COSTS = """
import os, time
from dsg_mpi import paper_cost

class Cost:
    def __init__(self, rank, size, seed):
        self.inner, self.seed, self.calls = paper_cost(rank, dimension=2, seed=seed), seed, 0
        self.dimension, self.lipschitz, self.value = 2, self.inner.lipschitz, self.inner.value

    def gradient(self, x):
        self.calls += 1
        while self.seed == 2 and self.calls > 400 and os.path.exists("hold"):  # well into its first run
            time.sleep(0.01)
        return self.inner.gradient(x)
"""
SCRIPT = """
import dsg_mpi
dsg_mpi.sweep(problem="costs.py:Cost", nodes=3, methods="nids", steps="0.01/L,0.02/L", seeds=3, jobs=2, out="out")
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_stopped_sweep_leaves_no_process_and_resumes_without_repeating(tmp_path, number):
    (tmp_path / "costs.py").write_text(COSTS)
    (tmp_path / "unguarded.py").write_text(SCRIPT)
    (tmp_path / "hold").touch()
    journal = tmp_path / "out" / "runs.jsonl"
    with started([PYTHON, "unguarded.py"], cwd=tmp_path) as process:
        wait_until(lambda: journal.exists() and journal.read_text().count("\n") == 4, process)
        workers = tree(process)[1:]
        process.send_signal(number)
        finish(process, 60)  # which returns once the workers have closed their output too
    assert len(workers) == 2 and process.returncode == -number
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in psutil.wait_procs(workers, 2)[1])
    before = dsg_mpi.load(tmp_path / "out").runs
    with open(journal, "a") as file:
        file.write('{"number":4,"gra')
    (tmp_path / "hold").unlink()

    (tmp_path / "costs.py").write_text(COSTS.replace("seed=seed", "seed=seed + 1"))
    assert_refused(dsg("resume", "out", cwd=tmp_path), "costs.py has changed")
    (tmp_path / "costs.py").write_text(COSTS)
    done = execute([DSG, "resume", "out", "--jobs", 1, "--json"], cwd=tmp_path)
    assert done.returncode == 0 and json.loads(done.stdout)["status"] == "finished", done.stderr
    after = dsg_mpi.load(tmp_path / "out").runs
    assert after[:4] == before  # with the very same times
    assert [(row.seed, row.step) for row in after] == [(s, step) for s in range(3) for step in ("0.01/L", "0.02/L")]


@pytest.mark.slow
def test_resume_from_python_compares_the_objects(tmp_path):
    rows = np.random.default_rng(0).normal(size=(40, 3))
    frame = pd.DataFrame(rows, columns=["a", "b", "y"])
    options = {"problem": "ridge", "data": frame, "test": frame[:9], "dimension": None, "methods": heavy_ball()}
    options |= {"steps": "0.1/L,0.2/L", "out": tmp_path}
    whole = sweep(**options)
    journal = tmp_path / "runs.jsonl"
    journal.write_text(journal.read_text().splitlines(keepends=True)[1])
    changes = {"the data": {"data": frame[1:]}, "test data": {"test": frame[:8]}, "code": {"methods": heavy_ball(0.5)}}
    for phrase, change in (changes | {"--l2": {"l2": 1}, "steps": {"steps": "0.1/L"}}).items():
        with pytest.raises(InputError, match=f"cannot resume: .*{phrase}"):
            sweep(**options | change, resume=True)
    resumed = sweep(**options | {"methods": heavy_ball()}, resume=True)
    assert timeless(resumed) == timeless(whole) and resumed.runs[1].seconds == whole.runs[1].seconds


@pytest.mark.slow
def test_format_1_opens_whole_and_says_what_it_lacks(tmp_path):
    old, stored = dsg_mpi.load(OLD), json.loads((OLD / "sweep.json").read_text())
    for found, written in zip([*old.runs, *old.best], [*stored["runs"], *stored["best"]], strict=True):
        assert written.items() <= found.to_json().items()
    assert "kept no curves" in repr(old) and "kept no curves" in sweep_page(old, [])
    assert old.plot(Figure().subplots(), x="graph").lines[0].get_ydata()[0] == stored["best"][0]["score"]["median"]
    for axes in ({}, {"x": "graph", "y": "gradients"}):
        with pytest.raises(InputError, match="kept no curves"):
            old.plot(Figure().subplots(), **axes)
    old.save(tmp_path)
    assert dsg_mpi.load(tmp_path).runs == old.runs
    assert_refused(dsg("resume", tmp_path), "cannot be resumed")
    (tmp_path / "sweep.json").write_text('{"format": 3}')
    assert_refused(dsg("report", tmp_path), "format 3")


def test_bands_keep_every_run_that_ended_early(swept):
    def curve(*runs, y="relative_error"):
        rows = [
            replace(swept.runs[0], status=status, curves={"rounds": np.arange(len(ys), dtype=float), y: np.array(ys)})
            for status, ys in runs
        ]
        found = median_curve(rows, "rounds", y, "", 0, log_y=y == "relative_error")
        return found, lambda x: [np.interp(x, found.band[0], edge) for edge in found.band[1:]]

    def falling(rate, count):
        return "converged", 10.0 ** (-rate * np.arange(count))

    found, band = curve(*(falling(rate, 60 // rate + 1) for rate in (1, 2, 3, 4, 5)))
    assert found.y == pytest.approx(10.0 ** (-3 * found.x), rel=1e-9, abs=0) and found.x[-1] == 20
    assert np.log10(band(12)) == pytest.approx([-48, -24])
    # Two of three blow up at once, so the one that is left must not become the median.
    found, _ = curve(falling(1, 20), ("diverged", [1, 10]), ("diverged", [1, 10]))
    assert found.diverged and found.y.min() >= 1 and found.x[-1] == 19
    found, _ = curve(("converged", [0.5, 0.9, 0.9]), ("converged", [0.5, 0.9, 0.9]), ("diverged", [0.5, 0.4]), y="mine")
    assert found.x[np.isfinite(found.y)].max() == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_figures_show_the_best_settings_and_the_costs(swept):
    best = swept.best[3]
    axes = swept.plot(Figure().subplots(), where={"dimension": 3})
    line = axes.lines[0]
    assert line.get_label() == f"heavy-ball (step={best.step}, beta={best.settings['beta']})"
    assert line.get_xdata()[line.get_ydata() <= 1e-6][0] == pytest.approx(best.score.median, abs=2)
    assert (axes.get_xscale(), len(axes.collections)) == ("linear", 3)

    by_option = swept.plot(Figure().subplots(), x="dimension", y="bytes").lines[0]
    assert by_option.get_xydata().tolist() == [[2, swept.best[0].bytes], [3, best.bytes]]
    by_setting, level, _ = swept.plot(Figure().subplots(), x="beta", where={"dimension": 3}).lines
    assert by_setting.get_color() == by_option.get_color() == line.get_color()
    assert np.nanmin(by_setting.get_ydata()) == best.score.median and np.isnan(by_setting.get_ydata()[2])
    assert "failed at 1 of 3" in by_setting.get_label() and level.get_ydata()[0] == swept.best[4].score.median
    names = {name for _, name, _, _ in sweep_drawings(swept)}
    assert {"measure-objective-gap-dimension=2", "rounds-by-dimension", "rounds-by-beta-dimension=3"} <= names
    assert swept.plot(Figure().subplots(), x="beta", y="objective-gap").get_ylabel() == "objective gap at the end"
    for bad in ({"x": "gamma"}, {"where": {"dimension": 9}}, {"x": "beta", "y": "test_rmse"}):
        with pytest.raises(InputError):
            swept.plot(Figure().subplots(), **bad)


@pytest.mark.slow
def test_latex_tables_fit_an_article(swept, tmp_path):
    if not shutil.which("pdflatex"):
        assert os.environ.get("DSG_MPI_REQUIRE_CLUSTER_TESTS") != "1", "pdflatex is missing"
        pytest.skip("pdflatex is not on PATH")
    swept.save(tmp_path)
    assert dsg("reproduce", "--quick", "--sizes", 3, "--seeds", 1, "--iterations", 50, "--out", tmp_path / "r").stdout
    header = sweep_table(swept)[0][0]
    long = [
        "/data/" + "WMW_" * 30,
        "0.125",
        "my-" + "mmmm" * 12 + "@p=0.25@q=%&#",
        "step=0.0078/L (largest tried), p=1",
    ]
    long += ["112,345", "100,000 to 1,200,000", "1,112,345", "12,112,345", "99.9 MB", "100 of 100"]
    (tmp_path / "long.tex").write_text(latex_table([header, long], text_columns=4, group_columns=2))
    boxes = "".join(
        rf"\sbox0{{\input{{{name}}}\unskip}}\typeout{{WIDE \the\wd0}}\usebox0\par"
        for name in ("best", "r/claims", "long")
    )
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\parindent0pt\begin{{document}}{boxes}\end{{document}}"
    )
    done = execute(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path)
    widths = [float(width) for width in re.findall(r"WIDE ([\d.]+)pt", done.stdout)]
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout
    assert len(widths) == 3 and min(widths) > 200 and max(widths) <= 345
    assert {"range", "gradients"} <= set(header)
