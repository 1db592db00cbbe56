"""A cost made from a plain function. Its gradient is given, or taken by PyTorch, by JAX or by differences."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.core.errors import InputError
from dsg_mpi.problems.costs.differences import SCHEMES

IMAGINARY_STEP = 1e-20  # Nothing is subtracted in a complex step, so it can be far below rounding error.


class FunctionCost:
    """What `function_cost` returns. The runtime treats it as any other cost of the user's."""

    def __init__(self, fun: Callable[..., Any], dimension: int, jac: Any) -> None:
        self.fun, self.dimension, self.jac = fun, dimension, jac
        self.differences = SCHEMES.get(jac) if isinstance(jac, str) else None

    def value(self, x: Floats) -> float:
        if self.jac is True:
            return _number(self._pair(x)[0])
        if self.jac == "torch":
            return _number(self._in_torch(x)[1].detach())
        if self.jac == "jax":
            with _jax_in_float64():
                return _number(self._in_jax(library("jax").numpy.array(x)))
        value = self.fun(x.copy())
        if self.differences and getattr(value, "dtype", None) in (np.float32, np.float16):
            raise InputError(f"`fun` returns {value.dtype}, which is too coarse for differences. Compute in float64.")
        return _number(value)

    def gradient(self, x: Floats) -> Floats:
        if self.differences:
            return self.differences.gradient(self.value, x)
        if self.jac is True:
            return np.atleast_1d(self._pair(x)[1])
        if self.jac == "cs":
            return np.array([self._complex_slope(x, k) for k in range(len(x))])
        if self.jac == "torch":
            point, value = self._in_torch(x)
            return library("torch").autograd.grad(value, point)[0].numpy()
        if self.jac == "jax":
            with _jax_in_float64():
                return np.array(library("jax").grad(self._in_jax)(library("jax").numpy.array(x)))
        return np.atleast_1d(self.jac(x.copy()))

    def _pair(self, x: Floats) -> Any:
        pair = self.fun(x.copy())
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"with jac=True, `fun` must return (value, gradient), not {pair!r:.60}.")
        return pair

    def _complex_slope(self, x: Floats, k: int) -> float:
        point = x.astype(complex)
        point[k] += IMAGINARY_STEP * 1j
        value = np.asarray(self.fun(point))
        if value.dtype.kind != "c":
            raise InputError('with jac="cs", `fun` must return a complex number for a complex x. Or leave out `jac`.')
        return value.imag.item() / IMAGINARY_STEP

    def _in_torch(self, x: Floats) -> tuple[Any, Any]:
        """Return x as a tensor, and the value with its graph."""
        torch = library("torch")
        with torch.enable_grad():
            value = self.fun(point := torch.tensor(x, dtype=torch.float64, requires_grad=True))
        if not (torch.is_tensor(value) and value.requires_grad and value.dtype == torch.float64):
            raise InputError(
                f'with jac="torch", `fun` must compute a float64 tensor from x by PyTorch, not {value!r:.60}.'
            )
        return point, value

    def _in_jax(self, x: Any) -> Any:
        value = library("jax").numpy.asarray(self.fun(x))
        if value.dtype != np.float64:
            raise InputError(f'with jac="jax", `fun` gets x in float64, and must return that type, not {value.dtype}.')
        return value.squeeze()


def library(name: str) -> Any:
    """Import PyTorch or JAX. A cost does not keep the module, so that it can be sent to a rank."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f'jac="{name}" needs that library. Run `pip install {name}`, or leave out `jac`.') from None


def _jax_in_float64() -> Any:
    """Return a context in which JAX uses float64. The user's own setting holds outside it."""
    jax = library("jax")
    return (jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")).enable_x64(True)


def _number(value: Any) -> float:
    if isinstance(value, float):
        return value
    if isinstance(value, tuple):
        raise InputError("`fun` returns a tuple. If that is (value, gradient), pass jac=True.")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu":
        raise InputError(f"`fun` must return one real number, not {value!r:.60}.")
    return float(array.item())
