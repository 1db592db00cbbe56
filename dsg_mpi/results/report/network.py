"""The network in a report: where its nodes are drawn, and the traffic on its links as figures and tables."""

import functools
import textwrap
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dsg_mpi.core.arrays import Bools, Floats, Ints
from dsg_mpi.inputs.files.messages import counted
from dsg_mpi.results.audit import Flow
from dsg_mpi.results.records import LINK_COLUMNS, ExperimentRecord, RunRecord
from dsg_mpi.results.report.style import COLOUR_MAP, COLOURS, WIDTH
from dsg_mpi.results.tables import Table, byte_size, format_number

LABELLED_UP_TO = 40  # nodes
ARROWS_UP_TO = 1500  # links
VECTOR_UP_TO = 5000  # More lines than this become an image inside the PDF, which would otherwise be slow to open.
LINKS_DRAWN = 100_000
LONGEST_LABEL = 16
PLAIN_LINK, LOST_LINK, DOWN = "#7a7a7a", "#e0e0e0", "#d62728"
SPRINGS_UP_TO = 150  # nodes. The cost of a spring layout grows with the square of their number.
PIVOTS = 30  # the nodes from which distances are measured in a larger graph
MESSAGES, BYTES, DELIVERED = (LINK_COLUMNS.index(name) for name in ("messages", "bytes", "delivered"))


def network_figure(results: ExperimentRecord, points: Floats) -> Figure:
    """Return a figure of the graph, whose caption gives the traffic of the methods that used all links equally."""
    even = [(run, links) for run in results.runs if (links := used_links(run)) is not None and is_even(links)]
    lines = [f"{run.method}: {link_summary(links)}" for run, links in even]
    if lines:
        lines.insert(0, "On every link:" if results.about["network"]["directed"] else "On every link, each way:")
    drawing, axes = _canvas(results, points, lines, len(results.edges))
    edges = _sample(results.edges)
    starts, ends = points[edges[:, 0]], points[edges[:, 1]]
    down = _mark_those_down(axes, points, results, results.runs[-1:])
    colours = np.where(down[edges].any(axis=1), LOST_LINK, PLAIN_LINK).tolist() if down.any() else PLAIN_LINK
    _draw_links(axes, starts, ends, _line_width(len(edges)), colors=colours)
    if results.about["network"]["directed"]:
        _draw_arrows(axes, starts, ends, PLAIN_LINK)
    return drawing


def traffic_figure(results: ExperimentRecord, points: Floats, run: RunRecord) -> Figure:
    """Return a figure of the graph, with each link's colour and width showing what it carried in one run."""
    links = used_links(run)
    assert links is not None
    caption = [f"{run.method}, on one link in one direction:", link_summary(links)]
    drawing, axes = _canvas(results, points, caption, len(links), right=1.1)
    _mark_those_down(axes, points, results, [run])
    # Under packet loss all links send alike, and differ in what arrives.
    column = next((c for c in (BYTES, MESSAGES) if np.ptp(links[:, c])), DELIVERED)
    norm = Normalize(links[:, column].min(), links[:, column].max())
    colours = ListedColormap(colormaps[COLOUR_MAP](np.linspace(0.9, 0, 256)))  # The busiest link is darkest.

    shown = _sample(links)
    starts, ends, load = points[shown[:, 0]], points[shown[:, 1]], shown[:, column]
    directed = results.about["network"]["directed"]
    # The two directions of a link share its line: each has the half that leaves its sender.
    two_way = np.isin(shown[:, 1] * len(points) + shown[:, 0], links[:, 0] * len(points) + links[:, 1])
    stops = np.where(two_way[:, None], (starts + ends) / 2, ends)
    widths = _line_width(len(results.edges)) * (0.8 + 1.4 * np.asarray(norm(load)))
    lines = _draw_links(axes, starts, stops, widths, array=load, cmap=colours, norm=norm)
    if directed:
        _draw_arrows(axes, starts, stops, colours(norm(load)))

    bar = drawing.colorbar(lines, cax=axes.inset_axes((1.0, 0.1, 0.035, 0.8)), ticks=MaxNLocator(5, integer=True))
    bar.set_label({BYTES: "sent", MESSAGES: "messages sent", DELIVERED: "messages delivered"}[column])
    bar.formatter = FuncFormatter(lambda value, _: _tick_label(value, links, column))
    return drawing


def audit_figure(results: ExperimentRecord, points: Floats, flows: Sequence[Flow]) -> Figure:
    """Return the graph with the audited flows of one phase: which links they used, and where they left the links."""
    collective = [flow for flow in flows if flow.kind == "collective"]
    direct = [flow for flow in flows if flow.sender is not None and flow.receiver is not None]
    drawing, axes = _canvas(results, points, [], len(results.edges), legend_rows=3)
    axes.set_title(flows[0].phase.capitalize())
    edges, width = _sample(results.edges), _line_width(len(results.edges))
    _draw_links(axes, points[edges[:, 0]], points[edges[:, 1]], width, colors=LOST_LINK)

    faulty = [flow for flow in direct if flow.judgement == "violation"]
    sound = [flow for flow in direct if flow.judgement != "violation"]
    for name, chosen, colour, style in (
        ("between neighbours", [flow for flow in sound if flow.on_link], COLOURS[0], "solid"),
        ("between other nodes", [flow for flow in sound if not flow.on_link], PLAIN_LINK, "dashed"),
        ("violation", faulty, DOWN, "dashed"),
    ):
        if chosen:
            label = f"{name}: {byte_size(sum(flow.bytes for flow in chosen))}"
            _draw_flows(axes, points, chosen, width, colors=colour, linestyles=style, label=label)
    for name, is_violation, colour in (("collective", False, PLAIN_LINK), ("collective, a violation", True, DOWN)):
        if chosen := [flow for flow in collective if (flow.judgement == "violation") == is_violation]:
            x, y = points[np.unique(np.array([flow.sender for flow in chosen]))].T
            size = (480 if is_violation else 300) * min(1, 20 / len(points))
            label = f"{name}: {byte_size(sum(flow.bytes for flow in chosen))}"
            axes.scatter(x, y, s=size, facecolor="none", edgecolor=colour, zorder=2.5, label=label)
    if direct or collective:
        drawing.legend(loc="lower center", ncols=2, fontsize=8, frameon=False, markerscale=0.5)
    return drawing


def _draw_flows(axes: Axes, points: Floats, flows: Sequence[Flow], width: float, **style: Any) -> None:
    """Draw a line for each pair of nodes. Where there is no link it bends, so that it cannot hide behind links."""
    pairs = _sample(np.unique(np.array([(flow.sender, flow.receiver) for flow in flows]), axis=0))
    lines = np.unique(np.sort(pairs, axis=1), axis=0)
    starts, ends = points[lines[:, :1]], points[lines[:, 1:]]
    along = np.linspace(0, 1, 2 if all(flow.on_link for flow in flows) else 17)[None, :, None]
    sideways = (ends - starts)[..., ::-1] * [-1, 1]
    curves: Any = starts + along * (ends - starts) + 0.4 * along * (1 - along) * sideways
    collection = LineCollection(curves, linewidths=width, rasterized=len(lines) > VECTOR_UP_TO, **style)
    axes.add_collection(collection, autolim=False)


def _mark_those_down(axes: Axes, points: Floats, results: ExperimentRecord, runs: Sequence[RunRecord]) -> Bools:
    """Cross out the nodes that did not last until the end of these runs, and return which they are."""
    down = np.zeros(len(points), dtype=bool)
    for run in runs:
        down |= run.survivors is not None and ~np.isin(results.labels, run.survivors or [])
    if down.any():
        size = 260 if len(points) <= LABELLED_UP_TO else max(8, min(80, 6000 / len(points)))
        x, y = points[down].T
        axes.scatter(x, y, s=size, marker="x", color=DOWN, linewidths=1.3, zorder=3.5, gid="down")
        axes.set_title(f"{axes.get_title()}; {down.sum():,} down (×)")
    return down


def _tick_label(value: float, links: Ints, column: int) -> str:
    """Return a label for the colour bar. Bytes are also given in messages, if all messages have one size."""
    if column != BYTES:
        return format_number(value)
    size = links[:, BYTES].sum() / links[:, MESSAGES].sum()
    one_size = np.allclose(links[:, BYTES], size * links[:, MESSAGES], rtol=0.01)
    return byte_size(value) + (f"\n{value / size:,.0f} msg" if one_size else "")


def _canvas(
    results: ExperimentRecord, points: Floats, caption: list[str], lines: int, right: float = 0, legend_rows: int = 0
) -> tuple[Figure, Axes]:
    """Return a figure with the nodes and a caption, and its axes.

    `lines` is the number of links to be drawn, and `right` is the inches to leave free for a colour bar.
    """
    caption = [part for line in caption for part in textwrap.wrap(line, 54 if right else 68)]
    # The axes are placed by hand, since the layout engine pushes a long caption off the page to keep them square.
    below, side = 0.15 + 0.16 * (len(caption) + legend_rows), WIDTH - right
    drawing = Figure(figsize=(WIDTH, height := below + side + 0.35))
    axes = drawing.add_axes((0, below / height, side / WIDTH, side / height))
    axes.set(xlim=(-0.09, 1.09), ylim=(-0.06, 1.08), aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_visible(False)
    axes.set_xlabel("\n".join(caption), fontsize=9, parse_math=False)
    n, links = len(points), len(results.edges)
    kind = "one-way link" if results.about["network"]["directed"] else "link"
    title = f"{counted(n, 'node')}, {counted(links, kind)}"
    axes.set_title(title + (" (a sample is drawn)" if lines > LINKS_DRAWN else ""))
    _draw_nodes(axes, points, results.labels)
    return drawing, axes


def _draw_nodes(axes: Axes, points: Floats, labels: list[str]) -> None:
    n = len(points)
    names = [_readable(label, node) for node, label in enumerate(labels)] if n <= LABELLED_UP_TO else []
    inside = bool(names) and max(map(len, names)) <= 2
    if inside:
        axes.scatter(points[:, 0], points[:, 1], s=150, facecolor="white", edgecolor=COLOURS[0], zorder=3)
    else:
        size = min(40, 2000 / n)
        axes.scatter(
            points[:, 0], points[:, 1], s=size, color=COLOURS[0], linewidths=0, zorder=3, rasterized=n > VECTOR_UP_TO
        )
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.8}
    place: dict[str, Any] = {"xytext": (0, -0.5)} if inside else {"xytext": (0, 9), "bbox": backing}
    for name, point in zip(names, points, strict=False):
        axes.annotate(
            name, point, textcoords="offset points", ha="center", va="center", size=7.5, parse_math=False, **place
        ).set_zorder(4)


def _readable(label: str, node: int) -> str:
    """Return the label, cut to fit. If the font lacks one of its letters, return the node's number instead."""
    if not label.isprintable() or any(ord(letter) not in _glyphs() for letter in label):
        return f"#{node}"
    return label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…"


@functools.cache
def _glyphs() -> Collection[int]:
    return font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap()


def _sample(links: Ints) -> Ints:
    """Return the links, or a random LINKS_DRAWN of them if there are more."""
    if len(links) <= LINKS_DRAWN:
        return links
    return links[np.random.default_rng(0).choice(len(links), LINKS_DRAWN, replace=False)]


def _line_width(links: int) -> float:
    return float(np.clip(10 / np.sqrt(max(links, 1)), 0.04, 1.6))


def _draw_links(axes: Axes, starts: Floats, ends: Floats, widths: Any, **colouring: Any) -> LineCollection:
    segments: Any = np.stack([starts, ends], axis=1)
    lines = LineCollection(segments, linewidths=widths, rasterized=len(starts) > VECTOR_UP_TO, **colouring)
    axes.add_collection(lines, autolim=False)
    return lines


def _draw_arrows(axes: Axes, starts: Floats, ends: Floats, colours: Any) -> None:
    """Draw an arrowhead part of the way along each link, where no node covers it."""
    if not 0 < len(starts) <= ARROWS_UP_TO:
        return
    along = ends - starts
    heads = along / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-12)
    length = float(np.clip(0.25 / np.sqrt(len(starts)), 0.012, 0.035))
    shape: dict[str, Any] = {
        "width": length / 5,
        "headwidth": 3.5,
        "headlength": 5,
        "headaxislength": 4.5,
        "minshaft": 1,
    }
    where = starts + 0.65 * along
    axes.quiver(*where.T, *heads.T, color=colours, units="xy", angles="xy", scale=1 / length, pivot="mid", **shape)


def node_positions(results: ExperimentRecord) -> Floats:
    """Return the graph's own coordinates if it has any, or else a layout, scaled into the unit square."""
    points = results.positions
    if points is None or points.shape[1] < 2 or not np.isfinite(points).all():
        points = _layout(len(results.labels), results.edges)
    points = points[:, :2] - points[:, :2].min(axis=0)
    points = points / (points.max() or 1)
    return points + (1 - points.max(axis=0)) / 2


def _layout(n: int, edges: Any) -> Floats:
    if n < 3:
        return np.column_stack([np.arange(n), np.zeros(n)])
    if n > SPRINGS_UP_TO:
        return _from_pivots(n, edges)
    import networkx as nx

    graph = nx.empty_graph(n)
    graph.add_edges_from(edges.tolist())
    placed = nx.kamada_kawai_layout(graph)
    return np.array([placed[node] for node in range(n)])


def _from_pivots(n: int, edges: Any) -> Floats:
    """Return a layout by pivot MDS: classical scaling of the hop counts to a few nodes, in near-linear time."""
    from scipy import sparse
    from scipy.sparse.csgraph import shortest_path

    rng = np.random.default_rng(0)
    links = sparse.csr_array((np.ones(len(edges)), tuple(edges.T.astype(np.int32))), shape=(n, n))
    hops = shortest_path(links, directed=False, unweighted=True, indices=rng.choice(n, PIVOTS, replace=False))
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    # A little noise separates nodes that are equally far from every pivot, which would hide one another.
    return points + rng.normal(scale=0.004 * (np.ptp(points) or 1), size=points.shape)


def used_links(run: RunRecord) -> Ints | None:
    """Return the run's rows of LINK_COLUMNS, or None if nothing crossed any link."""
    links = run.traffic.links
    return links if links is not None and links[:, MESSAGES].any() else None


def is_even(links: Ints) -> bool:
    """Return whether all links carried and delivered the same."""
    return not np.ptp(links[:, MESSAGES:], axis=0).any()


def has_losses(links: Ints) -> bool:
    return bool((links[:, DELIVERED] != links[:, MESSAGES]).any())


def span(values: Ints, show: Callable[[float], str] = format_number) -> str:
    """Return "LEAST to MOST", or one value if they read the same."""
    return " to ".join(dict.fromkeys([show(values.min()), show(values.max())]))


def link_summary(links: Ints) -> str:
    """Return a phrase for what one link carried in one direction."""
    text = f"{span(links[:, MESSAGES])} messages, {span(links[:, BYTES], byte_size)}"
    return f"{text}; {span(links[:, DELIVERED])} delivered" if has_losses(links) else text


def algorithm_table(results: ExperimentRecord) -> Table:
    """Return a table of what each method sent."""
    table = [["method", "messages", "bytes", "messages a link", "bytes a link", "delivered"]]
    for run in results.runs:
        row = [run.method, format_number(run.traffic.messages), byte_size(run.traffic.bytes)]
        if (links := used_links(run)) is None:
            table.append([*row, "-", "-", "-"])
        else:
            share = links[:, DELIVERED].sum() / links[:, MESSAGES].sum()
            table.append([*row, span(links[:, MESSAGES]), span(links[:, BYTES], byte_size), f"{share:.1%}"])
    return table


def observer_table(results: ExperimentRecord) -> Table:
    """Return a table of what was sent to measure each method's errors."""
    rows = [
        [r.method, format_number(r.traffic.observer_calls), byte_size(r.traffic.observer_bytes)] for r in results.runs
    ]
    return [["method", "calls", "bytes"], *rows]


def link_table(links: Ints, labels: list[str], most: int) -> Table:
    """Return a table of all links in the order of their senders, or of the `most` busiest if there are more."""
    if len(links) > most:
        links = links[np.argsort(-links[:, BYTES], kind="stable")[:most]]
    rows = [
        [labels[sender], labels[receiver], *map(format_number, counts)] for sender, receiver, *counts in links.tolist()
    ]
    return [list(LINK_COLUMNS), *rows]
