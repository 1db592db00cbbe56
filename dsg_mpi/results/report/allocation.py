"""The report's section on a coupled problem: what it costs, the prices, and who gets what."""

from collections.abc import Iterator
from html import escape

from dsg_mpi.results.allocation import allocation_header, allocation_rows
from dsg_mpi.results.model import Results
from dsg_mpi.results.report.document import paragraph
from dsg_mpi.results.report.markup import html_table
from dsg_mpi.results.report.tables import figure

LISTED, OPENED = 2000, 40  # rows


def allocation_section(results: Results) -> Iterator[str]:
    if not (shared := results.about.get("shared")):
        return
    if (least := results.about["optimal_objective"]) is not None:
        yield paragraph(f"The least total cost is {figure(least, ',.8g')}.")
    yield paragraph("A price is what one more unit on the right side of a shared constraint would save.")
    names = [f"shared_{kind}, row {row}" for kind, count in shared.items() for row in range(count)]
    names = ["power balance, for each MW"] if "generator_buses" in results.about else names
    prices = [[name, *(figure(run.solution[k], ",.6g") for run in results.runs)] for k, name in enumerate(names)]
    yield html_table([["price of", *results], *prices[:LISTED]], text_columns=1)
    for run in results.runs:
        rows = [[str(a), str(b), figure(float(value), ",.6g")] for a, b, value in allocation_rows(results, run)]
        which = f"the first {LISTED:,} rows of allocation.csv" if len(rows) > LISTED else "the allocation"
        table, opened = html_table([allocation_header(results), *rows[:LISTED]]), " open" * (len(rows) <= OPENED)
        yield f"<details{opened}><summary>{escape(run.method)}: {which}</summary>{table}</details>"
