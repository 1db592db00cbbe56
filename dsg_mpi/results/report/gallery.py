"""Choose the figures that a run's results allow."""

from collections.abc import Iterator

from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.model import Results
from dsg_mpi.results.report.convergence import history_drawings
from dsg_mpi.results.report.document import Drawing
from dsg_mpi.results.report.fit import coefficient_drawings
from dsg_mpi.results.report.layout import node_positions
from dsg_mpi.results.report.network import network_figure, traffic_figure
from dsg_mpi.results.report.steps import mean_step_figure, node_step_figure, steps_vary
from dsg_mpi.results.report.traffic import is_even, used_links


def figures(results: Results, x_scale: str = "auto") -> Iterator[Drawing]:
    """They are drawn one at a time, to keep memory low."""
    yield from history_drawings({"": results}, x_scale)
    yield from coefficient_drawings(results)
    if any(run.history for run in results.runs):
        caption = "The mean step. In a long run, neighbouring iterations are averaged."
        yield "steps", "steps", caption, mean_step_figure(results, x_scale)

    for run in results.runs:
        if run.node_steps is not None and steps_vary(run):
            traced, stride = len(run.node_steps), run.node_steps_stride
            whose = "each node" if traced == len(results.labels) else f"each of the first {traced} nodes"
            caption = f"{run.method}: the step of {whose}" + (f", every {stride} iterations." if stride > 1 else ".")
            yield "steps", f"steps-{file_name(run.method)}", caption, node_step_figure(run)

    points = node_positions(results)
    caption = "The network." if len(results.about["experiment"].get("graph_sequence", ())) < 2 else "All graphs in one."
    yield "network", "network", caption, network_figure(results, points)
    for run in results.runs:
        if (links := used_links(run)) is not None and not is_even(links):
            caption = f"{run.method}: traffic by link. Each half of a two-way link shows what its nearer node sent."
            yield "network", f"traffic-{file_name(run.method)}", caption, traffic_figure(results, points, run)
