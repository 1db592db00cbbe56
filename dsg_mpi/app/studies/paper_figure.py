"""The paper's figure 1: error against iterations, a panel for each size."""

from collections.abc import Sequence
from pathlib import Path

from dsg_mpi.app.studies import paper
from dsg_mpi.app.studies.claims import REPORTED
from dsg_mpi.app.studies.paper import BASELINE, Case
from dsg_mpi.results.report.curves import Curve, draw_curves
from dsg_mpi.results.report.style import add_legend, legend_height, method_styles, new_figure, report_style, save_figure

CEILING = 3.0  # Errors start at 1, and only two decades lie between there and the target.
LABELS = {BASELINE: "baseline, 1/(3L)"} | {method: f"{method} (ours)" for method in paper.OUR_METHODS}


def write_paper_figure(stem: Path, shown: Sequence[Case]) -> None:
    """Write STEM.png and STEM.pdf, with stars at the counts that the paper reports."""
    labels = [LABELS.get(method, method) for method in paper.METHODS]
    for index, method in enumerate(paper.METHODS):
        if all(case.trials[method, ""].status == "diverged" for case in shown):
            labels[index] += " (diverged)"
    with report_style():
        figure = new_figure(2.7 * len(shown) + legend_height([*labels, "", ""]))
        marks = {}
        for axes, case in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
            curves = [
                Curve(method, *case.curves[method], style, case.trials[method, ""].status == "diverged")
                for style, method in zip(method_styles(paper.METHODS), paper.METHODS, strict=True)
            ]
            handles = draw_curves(axes, curves, x_scale="linear", target=paper.TARGET, ceiling=CEILING)
            axes.set_ylim(bottom=paper.TARGET / 2)
            axes.set(xlabel="iterations", ylabel="relative error", title=f"n = {case.nodes}, seed {case.seed}")
            for name, count, fill in zip(("baseline", "DSG"), REPORTED.get(case.nodes, ()), "wk", strict=False):
                look = {"markersize": 10, "markerfacecolor": fill, "markeredgecolor": "k", "markeredgewidth": 0.7}
                (marks[f"the paper's {name}"],) = axes.plot(count, paper.TARGET, "*", **look)
                axes.set_xlim(right=max(axes.get_xlim()[1], 1.05 * count))
        add_legend(figure, [*handles, *marks.values()], [*labels, *marks])
        for suffix in (".png", ".pdf"):
            save_figure(figure, stem.with_suffix(suffix))
