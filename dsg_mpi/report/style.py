"""How every figure looks, and how it is saved."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dsg_mpi.results.atomic import replacing

WIDTH = 5.0  # inches: a page's text width or, at 70%, one column of two
DPI = 200
GREY = "#666666"
COLOUR_MAP = "viridis"  # its lightness rises steadily, so it survives grey print

# Okabe and Ito's colours for colour-blind readers, without the yellow that vanishes on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", (0, (1, 1.2)), (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)))
MARKERS = "os^Dv<>p"

SETTINGS = {
    "pdf.fonttype": 42,  # TrueType: publishers refuse matplotlib's default Type 3
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.6,
    "agg.path.chunksize": 10_000,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, so that a user's matplotlibrc changes nothing."""
    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    """The first 16 lines differ in their markers' shape or fill alone, so they need no colour."""
    colour = COLOURS[index % len(COLOURS)]
    return {
        "color": colour,
        "linestyle": DASHES[index % len(DASHES)],
        "linewidth": 1.4,
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white" if index // len(MARKERS) % 2 else colour,
        "markevery": (0.04 + 0.02 * (index % 5), 0.12),  # staggered, for curves that coincide
    }


def legend_columns(labels: list[str]) -> int:
    return max(1, min(len(labels), 4, 62 // (max(map(len, labels), default=0) + 8)))


def legend_height(labels: list[str]) -> float:
    """Inches, for a legend under the axes, where it hides no curve."""
    return 0.1 + 0.19 * -(-len(labels) // legend_columns(labels))


def add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    if handles:
        # Matplotlib leaves out a label that starts with an underscore, so the texts are set afterwards.
        options = {"ncols": legend_columns(labels), "handlelength": 2.8, "columnspacing": 1.2}
        legend = figure.legend(handles, ["-"] * len(labels), loc="outside lower center", **options)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)


def say_empty(axes: Axes, reason: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=axes.transAxes)


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write it in the format of the path's suffix, and return what was written."""
    kind, content = path.suffix[1:], io.BytesIO()
    # Without a date, the same results give the same file.
    figure.savefig(content, format=kind, dpi=DPI, metadata={"CreationDate": None} if kind == "pdf" else None)
    figure.set_layout_engine("none")  # The next format keeps this layout, and saves the time.
    with replacing(path) as file:
        file.write(content.getvalue())
    return content.getvalue()
