"""A table as Markdown or HTML. Cells are plain text, and stay so in each."""

import html
import re

from dsg_mpi.results.report.tables import Table


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))


def markdown_table(table: Table, *, text_columns: int = 2) -> str:
    rows = [[markdown_text(cell) for cell in row] for row in table]
    rule = ["---" if index < text_columns else "---:" for index in range(len(table[0]))]
    return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], rule, *rows[1:]))


def html_table(table: Table, *, text_columns: int = 2) -> str:
    """In a box that scrolls sideways, so that a wide table does not widen a phone's page."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(row(cells, "td") for cells in table[1:])
    return (
        f'<div class="scroll" tabindex="0"><table class="text-{text_columns}">'
        f"<thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table></div>"
    )


def one_line(cell: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in cell).split())
