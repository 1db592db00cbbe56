"""A node's rows, from arrays or from a PyTorch data set, handed out a batch at a time."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from dsg_mpi.arrays import Ints
from dsg_mpi.errors import InputError

AT_ONCE = 256  # rows, where all are read. More would push a convolution's activations out of the cache


class Rows:
    """Any data set whose items are (input, target)."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(self._data)

    def take(self, rows: Ints) -> tuple[Any, Any]:
        inputs, targets = torch.utils.data.default_collate([self._data[row] for row in rows.tolist()])
        return _narrowed(inputs), _narrowed(targets)

    def pieces(self) -> Iterator[Ints]:
        """All rows. Each piece is spread over them, so that it is a fair sample even if they are sorted."""
        count = -(-len(self) // AT_ONCE)
        return (np.arange(first, len(self), count) for first in range(count))

    def checksum(self) -> int:
        return len(self)


class ArrayRows(Rows):
    """Whole arrays, of which a batch is cut in one call. The inputs may be sparse."""

    def __init__(self, inputs: Any, targets: Any) -> None:
        self._inputs, self._targets = (_array(each) for each in (inputs, targets))
        if not self._targets.ndim or self._inputs.shape[:1] != self._targets.shape[:1]:
            raise InputError(
                f"the inputs have shape {self._inputs.shape} and the targets {self._targets.shape}. "
                "Give one target for each row."
            )

    def __len__(self) -> int:
        return len(self._targets)

    def take(self, rows: Ints) -> tuple[Any, Any]:
        return dense(self._inputs[rows]), dense(self._targets[rows])

    def checksum(self) -> int:
        inputs: Any = self._inputs if isinstance(self._inputs, np.ndarray) else self._inputs.data
        return zlib.crc32(inputs, zlib.crc32(self._targets))


def rows_of(data: Any) -> Rows:
    if type(data) is torch.utils.data.TensorDataset:
        data = data.tensors
    if isinstance(data, tuple) and len(data) == 2:
        rows: Rows = ArrayRows(*data)
    elif hasattr(data, "__len__") and hasattr(data, "__getitem__") and not isinstance(data, tuple):
        rows = Rows(data)
    else:
        raise InputError(
            f"the data is a {type(data).__name__}. Give a pair (inputs, targets), or a Dataset of such pairs "
            "that has a length. Batches are drawn for you, so give no DataLoader."
        )
    if not len(rows):
        raise InputError("the data has no rows. Give at least one.")
    return rows


def dense(array: Any) -> torch.Tensor:
    """A copy, at an address of PyTorch's choosing, for the reason that `FlatModule.at` gives."""
    return _narrowed(torch.from_numpy(array if isinstance(array, np.ndarray) else array.toarray())).clone()


def _narrowed(value: Any) -> Any:
    return value.float() if getattr(value, "dtype", None) == torch.float64 else value


def _array(given: Any) -> Any:
    if hasattr(given, "tocsr"):
        return given.tocsr().astype(np.float32)
    array = np.asarray(given.detach() if isinstance(given, torch.Tensor) else given)
    if array.dtype.kind not in "fiub":
        raise InputError(f"the data holds {array.dtype}, which is no type of number. Encode it, as classes from 0.")
    return np.require(array, np.float32 if array.dtype.kind == "f" else None, "C")
