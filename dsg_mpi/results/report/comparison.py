"""The report on several runs' results, drawn together."""

import os
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from dsg_mpi.results.report.convergence import Sources, curve_notes, history_drawings
from dsg_mpi.results.report.document import Picture, differences, figure_grid, html_page, paragraph, write_document
from dsg_mpi.results.report.fit import fit_section
from dsg_mpi.results.report.markup import html_table
from dsg_mpi.results.report.page import run_title
from dsg_mpi.results.report.tables import run_advice, run_table


def folder_names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of their paths that tell them apart."""
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]
    depths = range(1, max(map(len, paths)) + 1)
    depth = next(depth for depth in depths if len({parts[-depth:] for parts in paths}) == len(set(paths)))
    return [str(Path(*parts[-depth:])) for parts in paths]


def write_comparison(folder: Path, sources: Sources, x_scale: str) -> Path:
    def page(pictures: list[Picture]) -> str:
        table = differences({name: results.about["experiment"] for name, results in sources.items()})
        sections = {
            "Convergence": [paragraph(curve_notes(sources)), figure_grid(pictures, "errors")],
            "Results": list(_results(sources)),
            "Set-up": [
                paragraph("The runs differ in these options." if table[1:] else "The runs have the same options."),
                html_table(table, text_columns=len(sources) + 1) if table[1:] else "",
            ],
        }
        versions = dict.fromkeys(str(results.about["version"]) for results in sources.values())
        return html_page(f"Runs compared: {', '.join(sources)}", sections, " and ".join(versions))

    return write_document(folder, history_drawings(sources, x_scale), page)


def _results(sources: Sources) -> Iterator[str]:
    for name, results in sources.items():
        yield f"<h3>{escape(name)}</h3>"
        yield paragraph(f"{run_title(results)}.")
        yield html_table(run_table(results))
        yield from map(paragraph, [*run_advice(results), *(n for n in results.notes if n.startswith("Warning"))])
        yield from fit_section(results, [])
