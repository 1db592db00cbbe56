"""A table as LaTeX that needs no package, and fits the text of an `article` page. Cells stay plain text."""

import itertools

from dsg_mpi.results.tables import Table, one_line

# These lengths are in points.
PAGE = 343.0  # an article's text is 345 wide
GAP = 6.0  # between columns
EM = 8.5  # of Computer Modern at 8 points
SHORTEST_TEXT = 40.0  # Words of a text column are broken no shorter than this.
# Upper bounds on the letters' widths, in ems. Any other small letter takes 0.56, and anything else 0.84.
LETTERS = {" ": 0.34, "M": 0.92, "W": 1.03, "m": 0.84, "w": 0.73} | dict.fromkeys("il.,:;![]", 0.28)
LETTERS |= dict.fromkeys("fjrst()-", 0.4) | dict.fromkeys("0123456789/aceogz_", 0.5) | dict.fromkeys("BL", 0.71)
# TeX's penalties for a line break. A word that cannot fit may break anywhere, but preferably after these letters.
BREAKS = {"@": -50, "/": 0, "_": 0, "-": 0}
ESCAPES = str.maketrans(
    {letter: "\\" + letter for letter in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the \\ that ends a row, these two would be read as its options.
        "[": "{[}",
        "*": "{*}",
    }
)


def latex_table(table: Table, *, text_columns: int = 2, group_columns: int = 0) -> str:
    """Return the table as LaTeX.

    If it is too wide, the first `group_columns` become headings between the rows. If it is still too wide, long cells
    wrap.
    """
    table = [list(map(one_line, row)) for row in table]
    groups = group_columns if sum(_widest(table)) > _room(table) else 0
    names, text_columns = table[0][:groups], text_columns - groups
    widths = _fitted([row[groups:] for row in table], text_columns)

    def line(row: list[str]) -> str:
        cells = enumerate(zip(row[groups:], widths, strict=True))
        return " & ".join(_cell(text, width, left=index < text_columns) for index, (text, width) in cells) + r" \\"

    body = []
    for values, rows in itertools.groupby(table[1:], lambda row: row[:groups]):
        body.append(r"\hline")
        if heading := "; ".join(f"{name}: {value}" for name, value in zip(names, values, strict=True)):
            text = _cell(heading, sum(widths) + GAP * (len(widths) - 1), left=True)
            body.append(rf"\multicolumn{{{len(widths)}}}{{@{{}}l@{{}}}}{{\slshape {text}}} \\")
        body += map(line, rows)
    columns = ("l" * text_columns).ljust(len(widths), "r")
    start = rf"\noindent{{\fontsize{{8}}{{10}}\selectfont\setlength{{\tabcolsep}}{{{GAP / 2:g}pt}}%"
    lines = [start, rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\hline", line(table[0]), *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}}"]) + "\n"


def _width(text: str) -> float:
    """Return an upper bound on the text's width, in points."""
    return EM * sum(LETTERS.get(letter, 0.56 if letter.islower() else 0.84) for letter in text)


def _widest(table: Table) -> list[float]:
    """Return the width of each column's widest cell."""
    return [max(map(_width, column)) for column in zip(*table, strict=True)]


def _room(table: Table) -> float:
    """Return the width that the page leaves for the columns, without the gaps between them."""
    return PAGE - GAP * (len(table[0]) - 1)


def _fitted(table: Table, text_columns: int) -> list[float]:
    """Return column widths that fit the page, narrowing the widest columns first.

    Texts wrap between words first, and then within words. Numbers wrap only if that is not enough.
    """
    widths = _widest(table)
    words = [max(map(_width, " ".join(column).replace("@", "@ ").split(" "))) for column in zip(*table, strict=True)]
    broken = [min(word, SHORTEST_TEXT) if index < text_columns else word for index, word in enumerate(words)]
    whole = widths[text_columns:]
    for floors in (words[:text_columns] + whole, broken[:text_columns] + whole, broken, [EM] * len(words)):
        while sum(widths) > _room(table) and (loose := [i for i, floor in enumerate(floors) if widths[i] > floor]):
            index = max(loose, key=widths.__getitem__)
            widths[index] = max(widths[index] - 1, floors[index])
    return widths


def _cell(text: str, width: float, *, left: bool) -> str:
    """Return the escaped text, in a box that wraps it if it is wider than `width`."""
    if _width(text) <= width:
        return text.translate(ESCAPES)
    words = [
        "".join(c.translate(ESCAPES) + rf"\penalty{BREAKS.get(c, 200)}{{}}" for c in word)
        if _width(word) > width
        else word.translate(ESCAPES)
        for word in text.split(" ")
    ]
    side = "right" if left else "left"
    return rf"\parbox[t]{{{width:.1f}pt}}{{\ragged{side}\strut {' '.join(words)}\strut}}"
