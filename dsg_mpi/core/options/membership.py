"""Nodes that leave a run, or enter it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dsg_mpi.core.options import fields as f
from dsg_mpi.core.options.fields import Options, option


def split_moment(text: str) -> tuple[str, int]:
    """A node's label may hold colons of its own."""
    node, _, iteration = text.rpartition(":")
    return f.text(node), f.integer(0)(iteration.strip())


def _moments(value: Any) -> tuple[str, ...]:
    """From NODE:ITERATION,... or a list of such texts, or from pairs, or a dictionary of iterations by node."""
    items = value.items() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    try:
        moments: list[tuple[str, int]] = []
        for item in items:
            if isinstance(item, str):
                moments += map(split_moment, _apart(item))
            else:
                node, iteration = item
                moments.append((f.text(node), f.integer(0)(iteration)))
    except (TypeError, ValueError):
        raise ValueError("NODE:ITERATION, or several with commas, as in 3:50,7:120") from None
    return tuple(f"{node}:{iteration}" for node, iteration in moments)


def _apart(text: str) -> list[str]:
    """Only a comma behind an iteration ends an item, so that a label such as (0, 1) stays whole."""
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
    """Nodes that die or join"""

    crash: tuple[str, ...] = option(
        (), _moments, "NODE:ITERATION,...", "stop these nodes; the rest go on to their own optimum", repeats=True
    )
    join: tuple[str, ...] = option(
        (), _moments, "NODE:ITERATION,...", "start these nodes late, or again after a --crash", repeats=True
    )
    survive: bool = option(False, f.switch, "", "go on when a rank really dies, or freezes; needs Open MPI 5")

    @property
    def flag(self) -> str | None:
        """The first of these options that is in use."""
        return next((f.flag(name) for name in self.names() if getattr(self, name)), None)
