"""Pickle PyTorch objects with the parts that their own pickling drops."""

import copyreg
from typing import IO, Any

import cloudpickle
import torch
from torch.nn.utils import parametrize

from dsg_mpi.problems.models.copying import add_hooks, hooks_of


class ModulePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps gradient hooks, memory that tensors share, and parametrizations such as weight norm."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self._storages: dict[Any, Any] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, torch.nn.Parameter) and (hooks := hooks_of(value)):
            # The hooks go as state, which is read after the parameter exists, since they may refer to it.
            return *value.__reduce_ex__(self.proto)[:2], hooks, None, None, add_hooks  # type: ignore[no-untyped-call]
        if type(value) is torch.storage.TypedStorage:
            memory = value._untyped_storage
            first = self._storages.setdefault((memory.data_ptr(), memory.nbytes(), value.dtype), value)
            if first is not value and memory.nbytes():
                return _same, (first,)
        if isinstance(value, torch.nn.Module) and parametrize.is_parametrized(value):
            return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
        return super().reducer_override(value)


def _same(value: Any) -> Any:
    return value
