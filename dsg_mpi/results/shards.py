"""One process's part of a checkpoint, format 1: an .npz of named arrays, with a JSON header and a checksum."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError, require_format
from dsg_mpi.results.atomic import write_arrays

FORMAT = 1

Parts = dict[str, dict[str, Any]]


def require_storable(state: dict[str, Any]) -> None:
    """Raise unless each field of a method's state is None, a number or an array."""
    for name, value in state.items():
        if not (value is None or isinstance(value, int | float | np.generic | np.ndarray)):
            raise InputError(
                f"a checkpoint cannot hold the method's `{name}`, which is not a number or an array of numbers. "
                "Change it, or pass --no-checkpoint."
            )


def write_shard(path: Path, header: dict[str, Any], parts: Parts) -> None:
    """Write each value of each part as the array PART/NAME. Values that are None are left out."""
    import json  # Every rank imports this module, so json is loaded only when it is needed.

    named = ((f"{part}/{name}", value) for part, values in parts.items() for name, value in values.items())
    arrays = {name: np.asarray(value) for name, value in named if value is not None}
    arrays["header"] = np.frombuffer(
        json.dumps({"format": FORMAT, **header}, default=lambda value: value.tolist()).encode(), dtype=np.uint8
    )
    write_arrays(path, arrays | {"checksum": _checksum(arrays)})


def read_shard(path: Path) -> tuple[dict[str, Any], Parts] | None:
    """Return the header and the parts, or None if the shard is missing, incomplete or altered."""
    import json

    try:
        with open(path, "rb") as stream, np.load(stream) as file:
            arrays = dict(file)
        checksum, header = arrays.pop("checksum"), json.loads(arrays["header"].tobytes())
    except Exception:  # Damage can surface as almost anything, from zipfile, NumPy or json.
        return None
    require_format(path, header.get("format"), FORMAT)
    if checksum != _checksum(arrays):
        return None
    del arrays["header"]
    parts: Parts = {}
    for key, array in arrays.items():
        part, _, name = key.partition("/")
        parts.setdefault(part, {})[name] = array.item() if array.ndim == 0 else array
    return header, parts


def _checksum(arrays: dict[str, Any]) -> int:
    """Return a CRC-32 of all arrays and their names.

    The zip format checks the content of each member, but would not notice one that is lost or renamed.
    """
    crc = 0
    for name, array in sorted(arrays.items()):
        crc = zlib.crc32(f"{name} {array.dtype.str} {array.shape}".encode(), crc)
        crc = zlib.crc32(array.tobytes(), crc)
    return crc
