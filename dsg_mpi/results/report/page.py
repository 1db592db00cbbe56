"""The report on one experiment, and the report that compares several."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path

from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.results.allocation import allocation_header, allocation_rows
from dsg_mpi.results.atomic import file_name
from dsg_mpi.results.audit import PHASES
from dsg_mpi.results.audit_tables import pair_table, phase_table
from dsg_mpi.results.records import ExperimentRecord, has_ended
from dsg_mpi.results.report.convergence import Sources, curve_notes, history_drawings, is_centralized
from dsg_mpi.results.report.document import (
    Drawing,
    Picture,
    differences,
    figure_grid,
    html_page,
    listing,
    paragraph,
    problem_name,
    require_x_scale,
    write_document,
)
from dsg_mpi.results.report.fit import coefficient_drawings, fit_section
from dsg_mpi.results.report.network import (
    algorithm_table,
    audit_figure,
    has_losses,
    is_even,
    link_table,
    network_figure,
    node_positions,
    observer_table,
    traffic_figure,
    used_links,
)
from dsg_mpi.results.report.nodes import node_drawings, nodes_section
from dsg_mpi.results.report.steps import mean_step_figure, node_step_figure, steps_vary
from dsg_mpi.results.tables import format_number, html_table, run_advice, run_table, short_name

LINKS_LISTED = 2000  # for each method
ROWS_LISTED = 2000  # of the allocation
ROWS_OPENED = 40  # A longer table starts folded.


def write_report(folder: Path, results: ExperimentRecord, x_scale: str) -> None:
    require_x_scale(x_scale)
    write_document(folder, figures(results, x_scale), lambda pictures: report_page(results, pictures))


def report_page(results: ExperimentRecord, pictures: Sequence[Picture]) -> str:
    """Return the HTML of report.html. The function for each section yields its pieces of HTML."""
    ended = _ended(results)
    sections = {
        "Results": _results(results),
        "Convergence": _convergence(results, pictures),
        "Model": fit_section(ended, pictures) if ended else [],
        "Allocation": allocation_section(ended) if ended else [],
        "Nodes": nodes_section(results, pictures),
        "Steps": _steps(results, pictures),
        "Traffic": _traffic(ended, pictures) if ended else [figure_grid(pictures, "network")],
        "Audit": _audit(results, pictures),
        "Set-up": _set_up(results),
    }
    return html_page(run_title(results), sections, str(results.about["version"]))


def _ended(results: ExperimentRecord) -> ExperimentRecord:
    """Return the results of those methods that have ended, since only they have a solution and counts per link."""
    return replace(results, runs=list(filter(has_ended, results.runs)))


def run_title(results: ExperimentRecord) -> str:
    """Return a title that names the problem, the graph and the number of nodes."""
    experiment, n = results.about["experiment"], len(results.labels)
    graphs = ", ".join(map(short_name, experiment.get("graph_sequence") or [experiment["graph"]]))
    graphs = "of its branches" if "generator_buses" in results.about else graphs
    network = graphs if graphs == "your graph" else f"graph {graphs}"
    title = f"{problem_name(experiment)}, {network}, {counted(n, 'node')}"
    title += "".join(f" ({run.status})" for run in results.runs if not has_ended(run))
    return title[0].upper() + title[1:]


def _results(results: ExperimentRecord) -> Iterator[str]:
    yield html_table(run_table(results))
    if any(run.violation is not None for run in results.runs):
        yield paragraph("The violation is the most by which the solution breaks a constraint of any node.")
    if samples := max((run.tracking["samples"] for run in results.runs if run.tracking), default=0):
        yield paragraph(
            f"The costs changed every {counted(results.about['experiment']['change_every'], 'iteration')}, which made "
            f"{counted(samples, 'sample')}. The tracking error is the mean error at the ends of the later half. "
            "The regret is the objective's excess over its least value at each sample's end, summed over all samples."
        )
    for run in results.runs:
        if run.status == "interrupted":
            yield paragraph(f"{run.method} was interrupted after {run.iterations:,} iterations.")
        if run.status == "stopped":
            yield paragraph(f"{run.method} was stopped by its caller after {run.iterations:,} iterations.")
    yield from map(paragraph, run_advice(results))
    if missing := len(results.about["experiment"]["method"]) - len(results.runs):
        yield paragraph(f"{missing} of the experiment's methods had not run when these results were written.")
    yield from map(paragraph, results.about["notes"])


def _convergence(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    yield paragraph(curve_notes({"": results}))
    yield figure_grid(pictures, "errors")


def _steps(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    traced = [run for run in results.runs if run.node_steps is not None]
    if not any(run.history for run in results.runs):
        yield paragraph("No steps were recorded. The table of results gives the last ones.")
    if fixed := [f"{run.method} ({format_number(run.step_range[1], '.3g')})" for run in traced if not steps_vary(run)]:
        yield paragraph(f"One step at every node, throughout: {', '.join(fixed)}.")
    yield figure_grid(pictures, "steps")


def _traffic(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    yield "<h3>The algorithm</h3>"
    text = "Sent during the iterations. Each direction of a link is counted by itself."
    if any((links := used_links(run)) is not None and has_losses(links) for run in results.runs):
        text += (
            " A message is not delivered if it was lost, or if its link was down, so that it told only when to stop."
        )
    yield paragraph(text)
    yield html_table(algorithm_table(results), text_columns=1)
    for run in filter(is_centralized, results.runs):
        yield paragraph(f"{run.method} talks to a server, and sends nothing over the graph's links.")
    yield figure_grid(pictures, "network")
    for run in results.runs:
        if (links := used_links(run)) is not None:
            which = f"all {len(links):,} one-way links"
            if len(links) > LINKS_LISTED:
                which = f"the {LINKS_LISTED:,} busiest of {len(links):,} one-way links (details.npz holds all)"
            table = html_table(link_table(links, results.labels, LINKS_LISTED))
            yield f"<details><summary>{escape(run.method)}: {which}</summary>{table}</details>"
    yield "<h3>Recording the curves</h3>"
    text = "Calls among all ranks that measure the errors. They change no iterate, and are not counted above."
    if results.about["experiment"]["engine"] == "local":
        text += " In one process, nothing is sent for them."
    yield paragraph(text)
    yield html_table(observer_table(results), text_columns=1)


def _audit(results: ExperimentRecord, pictures: Sequence[Picture]) -> Iterator[str]:
    if results.audit is None:
        return
    yield from map(paragraph, results.audit.findings(LINKS_LISTED))
    yield paragraph("The tables give the MPI calls of each phase, and the bytes in them. A ! marks a violation.")
    yield html_table(phase_table(results.audit), text_columns=1)
    yield figure_grid(pictures, "audit")
    pairs = pair_table(results.audit, results.labels)
    which = f"the first {LINKS_LISTED:,} pairs (audit.json holds all)" if len(pairs) > 1 + LINKS_LISTED else "all pairs"
    table = html_table(pairs[: 1 + LINKS_LISTED], text_columns=3)
    yield f"<details><summary>Who sent how much to whom: {which}</summary>{table}</details>"


def _set_up(results: ExperimentRecord) -> Iterator[str]:
    about = results.about
    facts = {key: about[key] for key in ("dimension", "mpi", "reference_uncertainty")}
    yield html_table(listing("fact", about["network"] | facts))
    methods = [[run.method, _pairs(run.parameters), _pairs(run.constants)] for run in results.runs]
    yield html_table([["method", "parameters", "global constants used"], *methods])
    yield f"<details><summary>All options</summary>{html_table(listing('option', about['experiment']))}</details>"


def _pairs(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {format_number(value, '.4g')}" for name, value in values.items()) or "none"


def allocation_section(results: ExperimentRecord) -> Iterator[str]:
    """Yield the section on a coupled problem: its least cost, its prices, and each node's variables."""
    if not (shared := results.about.get("shared")):
        return
    if (least := results.about["optimal_objective"]) is not None:
        yield paragraph(f"The least total cost is {format_number(least, ',.8g')}.")
    yield paragraph("A price is what one more unit on the right side of a shared constraint would save.")
    names = [f"shared_{kind}, row {row}" for kind, count in shared.items() for row in range(count)]
    names = ["power balance, for each MW"] if "generator_buses" in results.about else names
    prices = [[name, *(format_number(run.solution[k], ",.6g") for run in results.runs)] for k, name in enumerate(names)]
    yield html_table([["price of", *results], *prices[:ROWS_LISTED]], text_columns=1)
    for run in results.runs:
        rows = [[str(a), str(b), format_number(float(value), ",.6g")] for a, b, value in allocation_rows(results, run)]
        which = f"the first {ROWS_LISTED:,} rows of allocation.csv" if len(rows) > ROWS_LISTED else "the allocation"
        table, opened = (
            html_table([allocation_header(results), *rows[:ROWS_LISTED]]),
            " open" if len(rows) <= ROWS_OPENED else "",
        )
        yield f"<details{opened}><summary>{escape(run.method)}: {which}</summary>{table}</details>"


def figures(results: ExperimentRecord, x_scale: str = "auto") -> Iterator[Drawing]:
    """Yield each figure that these results allow. They are drawn one at a time, to keep memory low."""
    yield from history_drawings({"": results}, x_scale)
    yield from coefficient_drawings(_ended(results))
    yield from node_drawings(results)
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
    yield "network", "network", caption, network_figure(_ended(results), points)
    for run in results.runs:
        if (links := used_links(run)) is not None and not is_even(links):
            caption = f"{run.method}: traffic by link. Each half of a two-way link shows what its nearer node sent."
            yield "network", f"traffic-{file_name(run.method)}", caption, traffic_figure(results, points, run)
    audited = results.audit.flows if results.audit else []
    for phase in PHASES:
        if flows := [flow for flow in audited if flow.phase == phase]:
            caption = f"The audit, {phase}: who talked to whom. A ring marks a node that made a collective call."
            yield "audit", f"audit-{phase}", caption, audit_figure(results, points, flows)


def folder_names(folders: Sequence[Path]) -> list[str]:
    """Return the shortest ends of the folders' paths that tell them apart."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]
    depths = range(1, max(map(len, paths)) + 1)
    depth = next(depth for depth in depths if len({parts[-depth:] for parts in paths}) == len(set(paths)))
    return [str(Path(*parts[-depth:])) for parts in paths]


def write_comparison(folder: Path, sources: Sources, x_scale: str) -> Path:
    """Write one report on the results of several experiments, and return its page's path."""

    def page(pictures: list[Picture]) -> str:
        table = differences({name: results.about["experiment"] for name, results in sources.items()})
        sections = {
            "Convergence": [paragraph(curve_notes(sources)), figure_grid(pictures, "errors")],
            "Results": list(_compared_results(sources)),
            "Set-up": [
                paragraph("The runs differ in these options." if table[1:] else "The runs have the same options."),
                html_table(table, text_columns=len(sources) + 1) if table[1:] else "",
            ],
        }
        versions = dict.fromkeys(str(results.about["version"]) for results in sources.values())
        return html_page(f"Runs compared: {', '.join(sources)}", sections, " and ".join(versions))

    return write_document(folder, history_drawings(sources, x_scale), page)


def _compared_results(sources: Sources) -> Iterator[str]:
    for name, results in sources.items():
        yield f"<h3>{escape(name)}</h3>"
        yield paragraph(f"{run_title(results)}.")
        yield html_table(run_table(results))
        yield from map(paragraph, [*run_advice(results), *(n for n in results.notes if n.startswith("Warning"))])
        yield from fit_section(ended, []) if (ended := _ended(results)) else ()
