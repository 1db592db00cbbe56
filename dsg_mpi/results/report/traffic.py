"""What crossed each link, as tables and phrases."""

from collections.abc import Callable

import numpy as np

from dsg_mpi.core.arrays import Ints
from dsg_mpi.results.model import LINK_COLUMNS, Result, Results
from dsg_mpi.results.report.tables import Table, byte_size, figure

MESSAGES, BYTES, DELIVERED = (LINK_COLUMNS.index(name) for name in ("messages", "bytes", "delivered"))


def used_links(run: Result) -> Ints | None:
    """The run's rows of LINK_COLUMNS, unless nothing crossed any link."""
    links = run.traffic.links
    return links if links is not None and links[:, MESSAGES].any() else None


def is_even(links: Ints) -> bool:
    """Whether all links carried and delivered the same."""
    return not np.ptp(links[:, MESSAGES:], axis=0).any()


def has_losses(links: Ints) -> bool:
    return bool((links[:, DELIVERED] != links[:, MESSAGES]).any())


def span(values: Ints, show: Callable[[float], str] = figure) -> str:
    return " to ".join(dict.fromkeys([show(values.min()), show(values.max())]))


def link_summary(links: Ints) -> str:
    """What one link carried in one direction."""
    text = f"{span(links[:, MESSAGES])} messages, {span(links[:, BYTES], byte_size)}"
    return f"{text}; {span(links[:, DELIVERED])} delivered" if has_losses(links) else text


def algorithm_table(results: Results) -> Table:
    table = [["method", "messages", "bytes", "messages a link", "bytes a link", "delivered"]]
    for run in results.runs:
        row = [run.method, figure(run.traffic.messages), byte_size(run.traffic.bytes)]
        if (links := used_links(run)) is None:
            table.append([*row, "-", "-", "-"])
        else:
            share = links[:, DELIVERED].sum() / links[:, MESSAGES].sum()
            table.append([*row, span(links[:, MESSAGES]), span(links[:, BYTES], byte_size), f"{share:.1%}"])
    return table


def observer_table(results: Results) -> Table:
    rows = [[r.method, figure(r.traffic.observer_calls), byte_size(r.traffic.observer_bytes)] for r in results.runs]
    return [["method", "calls", "bytes"], *rows]


def link_table(links: Ints, labels: list[str], most: int) -> Table:
    """Every link in the order of its sender, or else the `most` busiest."""
    if len(links) > most:
        links = links[np.argsort(-links[:, BYTES], kind="stable")[:most]]
    rows = [[labels[sender], labels[receiver], *map(figure, counts)] for sender, receiver, *counts in links.tolist()]
    return [list(LINK_COLUMNS), *rows]
