"""IDX files, in which MNIST and its relatives keep images, with their labels in a second file."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.stream import first_bytes, read_blocks

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_PACKED = (".gz", ".bz2", ".xz")


def is_idx(path: Path) -> bool:
    start = first_bytes(path)
    return len(start) >= 8 and start[:2] == b"\0\0" and start[2] in _TYPES and 1 <= start[3] <= 4


def read_idx(path: Path) -> np.ndarray[Any, Any]:
    if not is_idx(path):
        raise InputError(f"{path} is not an IDX file. Copy it again.")
    content = b"".join(read_blocks(path))
    dtype, start = np.dtype(_TYPES[content[2]]), 4 + 4 * content[3]
    shape = [int.from_bytes(content[position : position + 4]) for position in range(4, start, 4)]
    if 0 in shape or len(content) != start + math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{path} declares an array of shape {tuple(shape)}, but holds {len(content):,} bytes. "
            "If it is damaged or cut short, copy it again."
        )
    return np.frombuffer(content, dtype, offset=start).reshape(shape)


def labels_file(images: Path) -> Path | None:
    """Return the file beside this one whose name has 'labels' for 'images', compressed or not."""
    stem = images.stem if images.suffix in _PACKED else images.name
    stem = re.sub(r"idx\d", "idx1", stem.replace("images", "labels"))
    candidates = (images.with_name(stem + suffix) for suffix in ("", *_PACKED))
    return next((path for path in candidates if path != images and path.is_file()), None)
