"""A node's rows, from arrays or from a PyTorch data set, handed out a batch at a time."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from dsg_mpi.core.arrays import Ints
from dsg_mpi.core.errors import InputError

# A pass over all rows reads this many at a time. More would push a convolution's activations out of the cache.
AT_ONCE = 256


class Rows:
    """Any data set whose items are (input, target)."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(self._data)

    def take(self, rows: Ints) -> tuple[Any, Any]:
        items = [self._data[row] for row in rows.tolist()]
        if not isinstance(first := items[0], tuple | list) or len(first) != 2:
            size = f" of {len(first)} parts" if isinstance(first, tuple | list) else ""
            keys = f" with the keys {', '.join(map(str, first))}" if isinstance(first, Mapping) else ""
            raise InputError(
                f"an item of the data set is a {type(first).__name__}{size}{keys}. Make `__getitem__` return a pair "
                "(input, target). Either may be a dict or a tuple of tensors, which the module or the loss gets whole."
            )
        inputs, targets = map_tensors(_narrowed, torch.utils.data.default_collate(items))
        return inputs, targets

    def pieces(self) -> Iterator[Ints]:
        """Yield all row numbers in pieces. Each piece is spread out, so it is a fair sample even of sorted rows."""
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
    if type(data) is torch.utils.data.TensorDataset and len(data.tensors) == 2:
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


def map_tensors(function: Callable[[torch.Tensor], Any], value: Any) -> Any:
    """Return the same nest of tuples, lists and dicts, with `function` applied to each tensor in it."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map_tensors(function, item) for item in value)
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map_tensors(function, item) for item in value)
    return value


def tensors_in(value: Any) -> list[torch.Tensor]:
    found: list[torch.Tensor] = []
    map_tensors(found.append, value)
    return found


def dense(array: Any) -> torch.Tensor:
    """Return the array as a dense tensor. It is copied, for the reason that `FlatModule.at` gives."""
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
