"""One node's update for each method. To add one, write its file and name it in `core/options/method_names.py`."""

import importlib
from typing import TYPE_CHECKING, Any

from dsg_mpi.core.options.method_names import METHODS, require_known

if TYPE_CHECKING:
    from dsg_mpi.methods.base import Method


def built_in(name: str) -> "type[Method[Any]]":
    """Import and return the class of a built-in method."""
    require_known(name)
    module, attribute = METHODS[name]
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)


def able_methods(*, takes_batches: bool, proximal: bool) -> str:
    """List, for an error message, the built-in methods that have every ability that is passed as True."""
    methods = {name: built_in(name) for name in METHODS}
    *others, last = (
        name
        for name, method in methods.items()
        if (method.takes_batches or not takes_batches) and (method.proximal or not proximal)
    )
    return f"{', '.join(others)} or {last}"
