"""Compare the options of ranks that each call `run` or `solve`, since only rank 0's make the experiment."""

import dataclasses
import numbers
import os
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dsg_mpi.app.keywords import SharedOptions
from dsg_mpi.comm.groups.base import Group
from dsg_mpi.core.options.references import Objects, reference
from dsg_mpi.runtime.listener import Listener

TERMS = ("l1", "group_l1", "bounds", "constraint")


def own_starts(group: Group, start: object) -> Objects:
    """Where the ranks pass different vectors as `start`, give rank 0 the matrix with a row for each."""
    vector = _as_vector(start)
    ranks = group.allreduce(lambda: {None if vector is None else (len(vector), _digest(vector)): group.rank}, _lowest)
    kinds = [kind for kind in ranks if kind]
    if len(kinds) < 2 and not (kinds and ranks.get(None) == 0):
        return {}
    if None in ranks:
        group.refuse(
            f"rank {ranks[kinds[-1]]} passes its own vector as `start`, but rank {ranks[None]} does not. "
            "Pass a vector on every rank, or pass `start` on rank 0 alone."
        )
    if len(lengths := sorted({length for length, _ in kinds})) > 1:
        group.refuse(f"the ranks' starts have {lengths[0]} and {lengths[1]} numbers. Give all the cost's dimension.")
    return {reference("start"): group.gather(np.array([vector]))}


def ignored_options(group: Group, keywords: Mapping[str, Any], *, own_start: bool) -> list[str]:
    """Return a warning for each option to which some rank gives another value than rank 0 does."""
    given = {name: keywords[name] for name in SharedOptions.__annotations__ if keywords.get(name) is not None}
    if own_start and _as_vector(given.get("start")) is not None:
        given["start"] = None  # `own_starts` has dealt with it.
    digests = group.each(lambda: {name: _digest(value) for name, value in given.items() if value is not None})
    on_root = group.broadcast(lambda: digests)
    ranks = group.allreduce(
        lambda: {name: group.rank for name in digests if digests[name] != on_root.get(name)}, _lowest
    )
    return [
        f"rank {rank} passes another `{name}` than rank 0, and only rank 0's is used. "
        + ("To give a node its own, use dsg_mpi.regularized on its cost." if name in TERMS else "Pass the same one.")
        for name, rank in sorted(ranks.items())
    ]


def warned(listener: Listener, warnings: list[str]) -> Listener:
    for warning in warnings:
        listener.warn(warning)
    return listener


def _lowest(earlier: dict[Any, int], later: dict[Any, int]) -> dict[Any, int]:
    return later | earlier


def _as_vector(start: object) -> Any:
    with suppress(TypeError, ValueError):
        array = np.array(start, dtype=np.float64)
        if array.ndim and array.size == max(array.shape):
            return array.ravel()
    return None


def _digest(value: Any) -> int:
    """A checksum of numbers, texts, and containers of them. Any other object counts by its type alone."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, numbers.Real | np.ndarray):
        with suppress(TypeError, ValueError):
            return zlib.crc32(np.asarray(value, dtype=np.float64).tobytes())
    if isinstance(value, list | tuple):
        return zlib.crc32(repr([*map(_digest, value)]).encode())
    return zlib.crc32(ascii(str(value) if isinstance(value, str | os.PathLike) else type(value).__name__).encode())
