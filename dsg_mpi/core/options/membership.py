"""Nodes that leave a run, or enter it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option


def split_event(text: str) -> tuple[str, int]:
    """Split NODE:ITERATION at its last colon, since a node's label may hold colons too."""
    node, _, iteration = text.rpartition(":")
    return f.text(node), f.integer(0)(iteration.strip())


def _events(value: Any) -> tuple[str, ...]:
    """Parse NODE:ITERATION,..., a list of such texts or of pairs, or a dictionary of iterations by node."""
    if isinstance(value, Mapping):
        value = list(value.items())
    items = value if isinstance(value, list | tuple) else [value]
    try:
        events: list[tuple[str, int]] = []
        for item in items:
            if isinstance(item, str):
                events += map(split_event, _split_items(item))
            else:
                node, iteration = item
                events.append((f.text(node), f.integer(0)(iteration)))
    except (TypeError, ValueError):
        raise ValueError("NODE:ITERATION, or several with commas, as in 3:50,7:120") from None
    return tuple(f"{node}:{iteration}" for node, iteration in events)


def _split_items(text: str) -> list[str]:
    """Split text at each comma that follows an iteration, so that a label such as (0, 1) stays whole."""
    items = [""]
    for piece in text.split(","):
        items[-1] += piece
        if ":" in piece:
            items.append("")
        else:
            items[-1] += ","
    return items if items[-1] else items[:-1]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Membership(Options):
    """The options that make nodes leave a run or enter it."""

    title = "nodes that die or join"

    crash: tuple[str, ...] = option(
        (),
        _events,
        "NODE:ITERATION,...",
        "stop these nodes; the rest go on to the optimum of their own costs",
        repeats=True,
    )
    join: tuple[str, ...] = option(
        (), _events, "NODE:ITERATION,...", "start these nodes late, or again after a --crash", repeats=True
    )
    survive: bool = option(False, f.switch, "", "go on when a rank really dies, or freezes; needs Open MPI 5")

    @property
    def flag(self) -> str | None:
        """The flag of the first of these options that is in use, or None."""
        return next((f.flag(name) for name in self.names() if getattr(self, name)), None)
