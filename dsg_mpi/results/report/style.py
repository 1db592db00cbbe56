"""How every figure looks, and how it is saved."""

import io
import itertools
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
COLOUR_MAP = "viridis"  # its lightness rises steadily, so it survives grey print

# Okabe and Ito's colours for colour-blind readers, without the yellow that vanishes on white; then nine more.
COLOURS: tuple[str, ...] = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
COLOURS += ("#882255", "#999933", "#332288", "#8C510A", "#44AA99", "#117733", "#AA4499", "#7F7FBF", "#CC6677")
# These have the first styles to themselves. Any other method's name picks one of the rest.
FIRST_METHODS = ("tracking", "dsg", "nids", "auto", "extra", "opapc", "dsg-balanced", "admm", "robust-tracking")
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


def method_styles(methods: Sequence[str], axes: Axes | None = None) -> list[int]:
    """A method's name decides its style, whatever its settings, unless another line of the figure has that one."""
    spare = len(COLOURS) - len(FIRST_METHODS)
    homes = [
        FIRST_METHODS.index(name) if name in FIRST_METHODS else len(FIRST_METHODS) + zlib.crc32(name.encode()) % spare
        for name in (method.partition("@")[0] for method in methods)
    ]
    drawn = [str(line.get_color()) for line in axes.lines] if axes else []
    taken = [index for index, colour in enumerate(COLOURS) if colour in drawn]
    # From the far end, so as not to borrow the look of a method that the reader knows from another figure.
    order = itertools.chain(reversed(range(len(COLOURS))), itertools.count(len(COLOURS)))
    free = (style for style in order if style not in homes + taken)
    return [next(free) if home in homes[:index] + taken else home for index, home in enumerate(homes)]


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


def draw_grid(axes: Axes) -> None:
    axes.grid(True, color="#808080", alpha=0.22, linewidth=0.6)


def legend_columns(labels: list[str]) -> int:
    return max(1, min(len(labels), 4, 72 // (max(map(len, labels), default=0) + 8)))


def _wrapped(label: str) -> str:
    return textwrap.fill(label, LEGEND_LETTERS)


def legend_height(labels: list[str]) -> float:
    """Inches, for a legend under the axes, where it hides no curve."""
    lines = sum(_wrapped(label).count("\n") + 1 for label in labels)
    return 0.1 + 0.19 * -(-lines // legend_columns(labels))


def add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    if handles:
        options = {"ncols": legend_columns(labels), "handlelength": 2.8, "columnspacing": 1.2}
        _set_texts(figure.legend(handles, ["-"] * len(labels), loc="outside lower center", **options), labels)


def _set_texts(legend: Legend, labels: list[str]) -> None:
    """Matplotlib leaves out a label that starts with an underscore, so the texts are set afterwards."""
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_wrapped(label), parse_math=False)


def legend_figure(draw: Callable[[Axes], list[Any]], height: float = 3.2) -> Figure:
    """A figure of one axis. `draw` returns the lines that it drew, whose labels go in the legend."""
    figure = new_figure(height)
    handles = draw(figure.subplots())
    labels = [handle.get_label() for handle in handles]
    figure.set_figheight(height + legend_height(labels))
    add_legend(figure, handles, labels)
    return figure


def on_users_axes(axes: Axes | None, draw: Callable[[Axes], list[Any]]) -> Axes:
    """The same on the user's axis, or a new pyplot figure, in the user's own style."""
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1]
    earlier = [axes.get_xlim(), axes.get_ylim()] if axes.has_data() else None
    for handle in (handles := draw(axes)):
        handle.set_label(_wrapped(handle.get_label()).replace("$", r"\$"))
    if earlier:  # What was there stays in view.
        axes.set(xlim=_widened(axes.xaxis, *earlier[0]), ylim=_widened(axes.yaxis, *earlier[1]))
    if handles:
        axes.legend(fontsize="small", handlelength=2.8)
    return axes


def _widened(axis: Axis, low: float, high: float) -> tuple[float, float]:
    now = axis.get_view_interval()
    return min(low, now[0]) if low > 0 or axis.get_scale() == "linear" else now[0], max(high, now[1])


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
