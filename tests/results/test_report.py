"""`dsg-mpi report`: what the figures draw, and what a browser makes of the page."""

import html
import json
import os
import re
import shutil
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from launching import assert_refused, dsg, execute, history, run
from matplotlib.figure import Figure

import dsg_mpi
from dsg_mpi.results.latex import latex_table
from dsg_mpi.results.model import read_results
from dsg_mpi.results.prediction import NO_ENCODING
from dsg_mpi.results.report.convergence import history_figure
from dsg_mpi.results.report.network import network_figure, node_positions, traffic_figure
from dsg_mpi.results.report.page import figures as run_figures
from dsg_mpi.results.report.page import report_page
from dsg_mpi.results.report.steps import node_step_figure
from dsg_mpi.results.report.style import line_style, report_style
from dsg_mpi.results.tables import markdown_table

LABELS = ["$x^$", "<script>alert(1)</script>", "東京", "R&D"]
ITERATIONS, DIMENSION = 60, 3
ERROR_FIGURES = {"error-iterations", "error-bytes", "error-time", "worst-error"}


def results_of(**options):
    defaults = {"engine": "local", "nodes": 4, "graph": "ring", "dimension": DIMENSION, "tol": 0}
    return dsg_mpi.run(**defaults | {"iterations": ITERATIONS} | options, progress="off")


def figures_of(results):
    with report_style():
        return {name: figure for _, name, _, figure in run_figures(results)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A reported run on a ring whose labels and file name mean something to HTML or to matplotlib."""
    base = tmp_path_factory.mktemp("report")
    graph = base / "<i>ring.edges"
    graph.write_text("".join(f"{a} {b}\n" for a, b in zip(LABELS, LABELS[1:] + LABELS[:1], strict=True)), "utf-8")
    options = "--engine", "local", "--dimension", DIMENSION, "--tol", 0, "--iterations", ITERATIONS
    run(base / "out", "--graph", graph, "--method", "tracking,dsg", *options)
    done = dsg("report", base / "out")
    assert (done.returncode, done.stderr) == (0, "")
    return base / "out"


@pytest.mark.slow
def test_each_figure_is_a_png_and_a_pdf_with_truetype_fonts(folder):
    names = ERROR_FIGURES | {"consensus", "steps", "steps-dsg", "network"}
    assert {path.name for path in (folder / "figures").iterdir()} == {f"{n}.{k}" for n in names for k in ("png", "pdf")}
    for name in names:
        pdf = (folder / "figures" / f"{name}.pdf").read_bytes()
        assert b"/FontFile2" in pdf and b"/Type3" not in pdf


@pytest.mark.slow
def test_page_escapes_users_text_and_refers_to_nothing_outside(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<i>" not in page
    assert all(f"<td>{html.escape(label)}</td>" in page for label in LABELS)
    assert all(target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert "url(" not in page and "@import" not in page


def test_page_and_drawing_give_each_links_traffic(folder):
    # Tracking sends two vectors and a control flag per iteration, over each of a ring's 8 one-way links.
    sent = ITERATIONS * 8 * (2 * DIMENSION + 1)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count(f"<td>{ITERATIONS}</td><td>{sent:,}</td><td>{ITERATIONS}</td></tr>") == 8
    assert page.index("<h3>Recording the curves</h3>") > page.rindex("one-way links")
    results = read_results(folder)
    axes = network_figure(results, node_positions(results)).axes[0]
    assert f"tracking: {ITERATIONS} messages, {sent / 1000:.3g} kB" in axes.get_xlabel()
    assert not any(text.get_parse_math() for text in axes.texts)
    assert {"$x^$", "R&D", f"#{results.labels.index('東京')}"} <= {text.get_text() for text in axes.texts}


@pytest.mark.parametrize("cost", ["iteration", "rounds", "gradients", "bytes", "seconds"])
def test_curves_are_the_stored_history(folder, cost):
    lines = history_figure({"": read_results(folder)}, "relative_error", cost, "linear").axes[0].lines
    for line, method in zip(lines, ("tracking", "dsg"), strict=True):
        stored = history(folder, method)
        assert np.array_equal(line.get_xdata(), stored[cost])
        assert np.array_equal(line.get_ydata(), stored["relative_error"])


def test_each_nodes_step_is_drawn(folder):
    lines = node_step_figure(read_results(folder).runs[1]).axes[0].lines
    steps = np.array([line.get_ydata() for line in lines[: len(LABELS)]])
    assert steps.mean(axis=0) == pytest.approx(history(folder, "dsg")["step_mean"])


@pytest.mark.slow
def test_browser_shows_every_figure_at_phone_and_desktop_widths(folder, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on PATH")
    # A frame sets the width, since a headless window cannot be as narrow as a phone.
    page = html.escape((folder / "report.html").read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width="{width}" height="800" srcdoc="{page}"></iframe>' for width in (360, 1280))
    probe = """onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
        ({contentDocument: page}) => {
            page.querySelectorAll("details").forEach(box => box.open = true);
            return {
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
                images: [...page.images].map(image => image.naturalWidth && image.width),
                scripts: page.scripts.length,
                cells: [...page.querySelectorAll("td")].map(cell => cell.textContent),
            }}))"""
    (tmp_path / "probe.html").write_text(f'<meta charset="utf-8"><script>{probe}</script><body>{frames}', "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    profile = f"--user-data-dir={tmp_path / 'profile'}"
    done = execute([browser, *flags.split(), profile, "--dump-dom", (tmp_path / "probe.html").as_uri()])
    for seen in json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.DOTALL)[1])):
        assert (seen["overflow"], seen["scripts"], len(seen["images"])) == (0, 0, 8)
        assert min(seen["images"]) >= 300
        assert set(LABELS) <= set(seen["cells"])


def test_diverged_run_is_drawn_up_to_the_blow_up_without_squashing_the_others():
    results = results_of(method="tracking,opapc", step="50/L", iterations=400)
    assert [run.status for run in results.runs] == ["diverged", "max_iterations"]
    assert results.runs[0].history["relative_error"][-1] > 1e12
    figure = history_figure({"": results}, "relative_error", "iteration")
    blown, cross, healthy = figure.axes[0].lines
    low, high = figure.axes[0].get_ylim()
    assert high < 1e5 and low < healthy.get_ydata().min()
    assert high / 10 < blown.get_ydata()[-1] == cross.get_ydata()[0] < high
    assert figure.legends[0].get_texts()[0].get_text() == "tracking (step=50/L, diverged)"


def test_lossy_directed_links_are_coloured_by_what_arrived():
    results = results_of(graph="directed-ring", method="robust-tracking", packet_loss=0.3)
    points, links = node_positions(results), results.runs[0].traffic.links
    _, lines, arrows = traffic_figure(results, points, results.runs[0]).axes[0].collections
    assert lines.get_array().tolist() == links[:, 4].tolist() and links[:, 4].max() < ITERATIONS
    assert np.allclose(lines.get_segments(), [[points[node], points[(node + 1) % 4]] for node in range(4)])
    along = np.roll(points, -1, axis=0) - points
    assert np.allclose(np.column_stack([arrows.U, arrows.V]), along / np.linalg.norm(along, axis=1, keepdims=True))


def test_large_graph_without_coordinates_is_laid_out_with_neighbours_close():
    side = 100
    cells = np.arange(side * side).reshape(side, side)
    pairs = (cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])
    edges = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    points = node_positions(replace(results_of(), labels=list(map(str, cells.flat)), edges=edges, positions=None))
    assert np.ptp(points, axis=0).min() > 0.5
    assert np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1).mean() < 3 / side


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "drawn", "phrase"),
    [
        ({"reference": False}, {"consensus", "steps"}, "no reference optimum"),
        ({"observer": False}, set(), "No history was recorded"),
        ({"iterations": 0, "nodes": 1}, {*ERROR_FIGURES, "consensus", "steps"}, "1 node<"),
        (
            {"method": "centralized"},
            {*ERROR_FIGURES, "error-rounds", "consensus", "steps", "steps-centralized"},
            "talks to a server",
        ),
        ({"link_failure": 0.3, "observer": False}, {"traffic-tracking"}, "all 8 one-way links"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_runs_with_little_to_show(options, drawn, phrase):
    results = results_of(**{"method": "tracking"} | options)
    figures = figures_of(results)
    assert set(figures) == drawn | {"network"}
    for figure in figures.values():
        figure.draw_without_rendering()
    assert phrase in report_page(results, [])


def test_absolute_errors_blank_cells_and_an_interruption(tmp_path):
    np.savez(tmp_path / "zero.npz", A=np.array([np.eye(DIMENSION)] * 4), b=np.outer([1, -1, 2, -2], [1, 2, 3]))
    results = results_of(data=tmp_path / "zero.npz", method="tracking")
    results.runs[0].history["relative_error"][10:20] = np.nan
    results.runs[0] = replace(results.runs[0], status="interrupted")
    axes = history_figure({"": results}, "relative_error", "iteration").axes[0]
    assert axes.get_ylabel() == "absolute error"
    assert axes.lines[0].get_xdata().tolist() == [*range(1, 10), *range(20, ITERATIONS + 1)]  # it starts at 0
    assert f"tracking was interrupted after {ITERATIONS} iterations" in report_page(results, [])


def test_drawing_holds_the_captions_of_sixteen_methods():
    results = results_of()
    results.runs *= 16
    figure = network_figure(results, node_positions(results))
    figure.draw_without_rendering()
    for text in (figure.axes[0].title, figure.axes[0].xaxis.label):
        assert all(figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())


def test_sixteen_lines_differ_without_colour():
    looks = {(s["marker"], s["markerfacecolor"] == "white") for s in map(line_style, range(16))}
    assert len(looks) == 16


def test_tables_keep_text_plain():
    table = [["graph", "n"], ["[a]_b|c & 5% $\\x\n<y>", "1"]]
    assert markdown_table(table, text_columns=1).splitlines()[1:] == [
        "| --- | ---: |",
        r"| \[a\]\_b\|c \& 5% \$\\x \<y\> | 1 |",
    ]
    expected = r"{[}a]\_b\textbar{}c \& 5\% \$\textbackslash{}x \textless{}y\textgreater{} & 1 \\"
    assert expected in latex_table(table, text_columns=1).splitlines()


@pytest.mark.slow
def test_folders_without_a_runs_results_are_refused(tmp_path, folder):
    assert_refused(dsg("report", tmp_path), "no summary.json")
    shutil.copy(folder / "summary.json", tmp_path)
    assert_refused(dsg("report", tmp_path), "damaged or incomplete")


def new_axes():
    return Figure().subplots()


def colours(axes):
    return {line.get_label(): line.get_color() for line in axes.lines}


def test_a_method_keeps_its_colour_and_the_legend_gives_its_settings():
    first = colours(results_of(method="dgd,auto,nids", step="0.2/L").plot(new_axes()))
    second = colours(results_of(method="nids@step=0.1/L,nids@step=0.01,extra@step=0.01,dgd@step=0.01").plot(new_axes()))
    assert list(first) == ["dgd (step=0.2/L)", "auto", "nids (step=0.2/L)"]
    assert first["nids (step=0.2/L)"] == second["nids (step=0.1/L)"]
    assert first["dgd (step=0.2/L)"] == second["dgd (step=0.01)"]
    assert len(set(second.values())) == 4


def test_a_cost_gets_a_figure_only_if_it_differs_and_the_x_axis_stays_linear():
    results = results_of(method="opapc,nids", nodes=12)
    assert results["opapc"].rounds > ITERATIONS and "error-gradients" not in figures_of(results)
    results["nids"].history["gradients"] *= 2
    assert {"error-iterations", "error-rounds", "error-gradients"} <= set(figures_of(results))
    for stretch, scale in ((40, "linear"), (400, "log")):
        results["nids"].history["iteration"] = stretch * results["opapc"].history["iteration"]
        assert results.plot(new_axes(), x="iterations").get_xscale() == scale


@pytest.fixture(scope="module")
def fitted():
    """Softmax on 90 features, of which two decide the class."""
    X = np.random.default_rng(0).normal(size=(300, 90))
    y = (X[:, 7] > 0).astype(int) + (X[:, 7] > 0) * (X[:, 40] > 0)
    problem = {"problem": "softmax", "data": (X, y), "dimension": None, "test": 0.2, "l2": 0.1}
    return results_of(**problem, method="auto,nids", measure=["objective-gap", "objective", lambda x: -abs(x).sum()])


@pytest.mark.filterwarnings("error")
def test_measures_are_drawn_at_their_samples_on_an_axis_that_suits_them(fitted):
    before = dict(matplotlib.rcParams.items())
    scales = {"test_accuracy": "linear", "lambda": "linear", "objective": "linear", "objective_gap": "log"}
    for column, scale in scales.items():
        axes, values = fitted.plot(new_axes(), y=column), fitted["nids"].history[column]
        assert (axes.get_yscale(), axes.get_ylabel()) == (scale, column.replace("_", " "))
        assert np.isnan(values).any() and axes.lines[1].get_ydata().tolist() == values[~np.isnan(values)].tolist()
        assert axes.get_ylim()[0] < np.nanmin(values) and np.nanmax(values) < axes.get_ylim()[1]
    assert dict(matplotlib.rcParams.items()) == before


def test_report_on_data_shows_the_objective_the_score_and_the_largest_coefficients(fitted):
    figures, page = figures_of(fitted), report_page(fitted, [])
    assert {"measure-test-accuracy", "measure-objective-gap", "measure-lambda"} <= set(figures)
    names = [label.get_text() for label in figures["coefficients"].axes[0].get_yticklabels()]
    own = fitted["auto"].coefficients["0"]
    strongest = list(own)[7]
    assert len(names) == 20 and names[0] == f"0: {strongest}"
    assert f"<td>0: {strongest}</td><td>{own[strongest]:.5g}</td>" in page
    assert f"<td>(the optimum)</td><td>{fitted.about['optimal_objective']:.8g}</td>" in page
    assert f"{fitted['auto'].test['accuracy']:.1%}" in page and "<h1>Problem softmax on your data, " in page
    assert "python&gt;" not in page and "control word" not in page and "The observer" not in page
    assert html.escape(NO_ENCODING[1:]) in report_page(replace(fitted, model=None), [])


@pytest.mark.slow
def test_several_folders_are_drawn_together(tmp_path):
    folders = [tmp_path / name / "out" for name in ("ring", "star")]
    for each in folders:
        results_of(graph=each.parent.name, method="nids@step=0.01").save(each)
    assert_refused(dsg("report", *folders), "--out")
    (tmp_path / "figures").mkdir()
    for name in ("stale.pdf", "mine.pdf"):
        (tmp_path / "figures" / name).touch()
    (tmp_path / "report.html").write_text("<code>figures/stale.pdf</code><footer>Results of dsg-mpi")
    assert dsg("report", *folders, "--out", tmp_path).returncode == 0
    assert "<td>graph</td><td>ring</td><td>star</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert {path.stem for path in tmp_path.glob("figures/*.pdf")} == {*ERROR_FIGURES, "consensus", "mine"}
    sources = {each.parent.name: read_results(each) for each in folders}
    drawn = colours(history_figure(sources, "relative_error", "rounds").axes[0])
    assert list(drawn) == ["ring: nids (step=0.01)", "star: nids (step=0.01)"] and len(set(drawn.values())) == 2
