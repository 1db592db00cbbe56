"""The report on one run's results."""

from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from dsg_mpi.results.model import Results
from dsg_mpi.results.report.allocation import allocation_section
from dsg_mpi.results.report.convergence import curve_notes, is_centralized
from dsg_mpi.results.report.document import (
    Picture,
    figure_grid,
    html_page,
    listing,
    paragraph,
    problem_name,
    require_x_scale,
    write_document,
)
from dsg_mpi.results.report.fit import fit_section
from dsg_mpi.results.report.gallery import figures
from dsg_mpi.results.report.markup import html_table
from dsg_mpi.results.report.steps import steps_vary
from dsg_mpi.results.report.tables import figure, run_advice, run_table, short_name
from dsg_mpi.results.report.traffic import algorithm_table, has_losses, link_table, observer_table, used_links

LINKS_LISTED = 2000  # for each method


def write_report(folder: Path, results: Results, x_scale: str) -> None:
    require_x_scale(x_scale)
    write_document(folder, figures(results, x_scale), lambda pictures: report_page(results, pictures))


def report_page(results: Results, pictures: Sequence[Picture]) -> str:
    sections = {
        "Results": _results(results),
        "Convergence": _convergence(results, pictures),
        "Model": fit_section(results, pictures),
        "Allocation": allocation_section(results),
        "Steps": _steps(results, pictures),
        "Traffic": _traffic(results, pictures),
        "Set-up": _set_up(results),
    }
    return html_page(run_title(results), sections, str(results.about["version"]))


def run_title(results: Results) -> str:
    experiment, n = results.about["experiment"], len(results.labels)
    graphs = ", ".join(map(short_name, experiment.get("graph_sequence") or [experiment["graph"]]))
    graphs = "of its branches" if "generator_buses" in results.about else graphs
    title = f"{problem_name(experiment)}, {'graph ' * (graphs != 'your graph')}{graphs}, {n:,} node{'s' * (n != 1)}"
    return title[0].upper() + title[1:]


def _results(results: Results) -> Iterator[str]:
    yield html_table(run_table(results))
    if any(run.violation is not None for run in results.runs):
        yield paragraph("The violation is the most by which the solution breaks a constraint of any node.")
    for run in results.runs:
        if run.status == "interrupted":
            yield paragraph(f"{run.method} was interrupted after {run.iterations:,} iterations.")
    yield from map(paragraph, run_advice(results))
    if missing := len(results.about["experiment"]["method"]) - len(results.runs):
        yield paragraph(f"{missing} of the experiment's methods had not run when these results were written.")
    yield from map(paragraph, results.about["notes"])


def _convergence(results: Results, pictures: Sequence[Picture]) -> Iterator[str]:
    yield paragraph(curve_notes({"": results}))
    yield figure_grid(pictures, "errors")


def _steps(results: Results, pictures: Sequence[Picture]) -> Iterator[str]:
    traced = [run for run in results.runs if run.node_steps is not None]
    if not traced:
        yield paragraph("No steps were recorded. The table of results gives the last ones.")
    if fixed := [f"{run.method} ({figure(run.step_range[1], '.3g')})" for run in traced if not steps_vary(run)]:
        yield paragraph(f"One step at every node, throughout: {', '.join(fixed)}.")
    yield figure_grid(pictures, "steps")


def _traffic(results: Results, pictures: Sequence[Picture]) -> Iterator[str]:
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


def _set_up(results: Results) -> Iterator[str]:
    about = results.about
    facts = {key: about[key] for key in ("dimension", "mpi", "reference_uncertainty")}
    yield html_table(listing("fact", about["network"] | facts))
    methods = [[run.method, _pairs(run.parameters), _pairs(run.constants)] for run in results.runs]
    yield html_table([["method", "parameters", "global constants used"], *methods])
    yield f"<details><summary>All options</summary>{html_table(listing('option', about['experiment']))}</details>"


def _pairs(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {figure(value, '.4g')}" for name, value in values.items()) or "none"
