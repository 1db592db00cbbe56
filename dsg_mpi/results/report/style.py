"""How every figure looks, and how it is saved."""

import io
import itertools
import math
import textwrap
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from dsg_mpi.results.atomic import replacing

WIDTH = 5.0  # inches: a page's text width or, at 70%, one column of two
DPI = 200
LEGEND_LETTERS = 56  # in a line
GREY = "#666666"
COLOUR_MAP = "viridis"  # Its lightness rises steadily, so it can be read when printed in grey.

# Okabe and Ito's colours for colour-blind readers, without the yellow that vanishes on white; then nine more.
COLOURS: tuple[str, ...] = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
COLOURS += ("#882255", "#999933", "#332288", "#8C510A", "#44AA99", "#117733", "#AA4499", "#7F7FBF", "#CC6677")
# The first styles are reserved for these methods. Any other method gets one of the rest, by a hash of its name.
FIRST_METHODS = ("tracking", "dsg", "nids", "auto", "extra", "opapc", "dsg-balanced", "admm", "robust-tracking")
DASHES = ("-", (0, (1, 1.2)), (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)))
MARKERS = "os^Dv<>p"

SETTINGS = {
    "pdf.fonttype": 42,  # This means TrueType. Publishers refuse Matplotlib's default, Type 3.
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "agg.path.chunksize": 10_000,
}


@contextmanager
def report_style() -> Iterator[None]:
    """Apply our style for drawing and saving inside this block, so that a user's matplotlibrc changes nothing."""
    with matplotlib.style.context(["default", SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def method_styles(methods: Sequence[str], axes: Axes | None = None) -> list[int]:
    """Return a style's index for each method.

    A method's name decides its style, whatever its settings, unless another line of the figure already has that style.
    """
    spare = len(COLOURS) - len(FIRST_METHODS)
    usual = [
        FIRST_METHODS.index(name) if name in FIRST_METHODS else len(FIRST_METHODS) + zlib.crc32(name.encode()) % spare
        for name in (method.partition("@")[0] for method in methods)
    ]
    drawn = [str(line.get_color()) for line in axes.lines] if axes else []
    taken = [index for index, colour in enumerate(COLOURS) if colour in drawn]
    # Spare styles are taken from the end of the list, since readers know the first ones as other methods'.
    order = itertools.chain(reversed(range(len(COLOURS))), itertools.count(len(COLOURS)))
    free = (other for other in order if other not in usual + taken)
    return [next(free) if style in usual[:index] + taken else style for index, style in enumerate(usual)]


def line_style(index: int) -> dict[str, Any]:
    """Return Matplotlib's options for a style. The first 16 differ in their markers too, so they need no colour."""
    colour = COLOURS[index % len(COLOURS)]
    return {
        "color": colour,
        "linestyle": DASHES[index % len(DASHES)],
        "linewidth": 1.4,
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4.5,
        "markerfacecolor": "white" if index // len(MARKERS) % 2 else colour,
        "markevery": (0.04 + 0.02 * (index % 5), 0.12),  # The markers are staggered, for curves that coincide.
    }


def draw_grid(axes: Axes) -> None:
    axes.grid(True, color="#808080", alpha=0.22, linewidth=0.6)


def legend_columns(labels: list[str]) -> int:
    return max(1, min(len(labels), 4, 72 // (max(map(len, labels), default=0) + 8)))


def _wrapped(label: str) -> str:
    return textwrap.fill(label, LEGEND_LETTERS)


def legend_height(labels: list[str]) -> float:
    """Return the inches that a legend takes under the axes, where it hides no curve."""
    lines = sum(_wrapped(label).count("\n") + 1 for label in labels)
    return 0.1 + 0.19 * math.ceil(lines / legend_columns(labels))


def add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    if handles:
        options = {"ncols": legend_columns(labels), "handlelength": 2.8, "columnspacing": 1.2}
        _set_texts(figure.legend(handles, ["-"] * len(labels), loc="outside lower center", **options), labels)


def _set_texts(legend: Legend, labels: list[str]) -> None:
    """Set the legend's texts afterwards, since Matplotlib leaves out a label that starts with an underscore."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_wrapped(label), parse_math=False)


def legend_figure(draw: Callable[[Axes], list[Any]], height: float = 3.2) -> Figure:
    """Return a figure with one pair of axes. `draw` returns the lines that it drew, whose labels go in the legend."""
    figure = new_figure(height)
    handles = draw(figure.subplots())
    labels = [handle.get_label() for handle in handles]
    figure.set_figheight(height + legend_height(labels))
    add_legend(figure, handles, labels)
    return figure


def on_users_axes(axes: Axes | None, draw: Callable[[Axes], list[Any]]) -> Axes:
    """Call `draw` on the user's axes, or on a new pyplot figure, in the user's own style. Return the axes."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    earlier = [axes.get_xlim(), axes.get_ylim()] if axes.has_data() else None
    for handle in (handles := draw(axes)):
        handle.set_label(_wrapped(handle.get_label()).replace("$", r"\$"))
    if earlier:  # What the user drew earlier stays in view.
        axes.set(xlim=_widened(axes.xaxis, *earlier[0]), ylim=_widened(axes.yaxis, *earlier[1]))
    if handles:
        axes.legend(fontsize="small", handlelength=2.8)
    return axes


def _widened(axis: Axis, low: float, high: float) -> tuple[float, float]:
    """Return the axis's limits, widened to include `low` and `high` as far as its scale allows."""
    now = axis.get_view_interval()
    return min(low, now[0]) if low > 0 or axis.get_scale() == "linear" else now[0], max(high, now[1])


def say_empty(axes: Axes, reason: str) -> None:
    """Write the reason in the middle of axes that have nothing to show."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=axes.transAxes)


def save_figure(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format of the path's suffix, and return the bytes that were written."""
    kind, content = path.suffix[1:], io.BytesIO()
    # Without a date, the same results give the same file.
    figure.savefig(content, format=kind, dpi=DPI, metadata={"CreationDate": None} if kind == "pdf" else None)
    figure.set_layout_engine("none")  # The next format reuses this layout, which saves time.
    with replacing(path) as file:
        file.write(content.getvalue())
    return content.getvalue()
