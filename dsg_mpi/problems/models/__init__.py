"""PyTorch modules as costs. Nothing outside this folder imports PyTorch, and only a run with a model imports this."""

from dsg_mpi.core.errors import InputError

try:
    import torch  # noqa: F401
except ImportError as error:
    raise InputError(
        f"a model needs PyTorch, which cannot be imported ({error}). Run `pip install torch`, on every host."
    ) from None
