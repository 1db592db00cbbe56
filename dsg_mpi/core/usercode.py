"""Load FILE.py:NAME or MODULE:NAME. This runs the user's code."""

import functools
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from dsg_mpi.core.errors import InputError, describe
from dsg_mpi.core.options.references import Objects, is_object, look_up


def load_object(name: str, objects: Objects) -> Any:
    """Return the function, class or Python object that an option names."""
    if is_object(name):
        return look_up(name, objects)
    source, _, attribute = name.rpartition(":")
    module = _load_module(source)
    if not callable(getattr(module, attribute, None)):
        offered = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(
            f"{source} has no function or class '{attribute}'. It defines: {', '.join(offered) or 'none'}."
        )
    return getattr(module, attribute)


def source_file(name: str) -> Path | None:
    """Return the file that holds the named code, or None if it has none."""
    file = None if is_object(name) else getattr(_load_module(name.rpartition(":")[0]), "__file__", None)
    return Path(file) if file else None


def _load_module(source: str) -> ModuleType:
    if not source.endswith(".py"):
        return _import(source, None)
    if not os.path.isfile(source):
        raise InputError(f"the file {source} does not exist. Check the path; on a cluster, every host needs it.")
    return _import(source, Path(source).read_bytes())


@functools.cache
def _import(source: str, code: bytes | None) -> ModuleType:
    """Import a module, or run a file's code as one. The cache is keyed by the code too, which the user may edit."""
    is_file = code is not None
    # The file can import from its own folder, as a script can. The folder comes last, so it cannot shadow a library.
    sys.path.append(os.path.dirname(source) if is_file else os.getcwd())
    try:
        if code is None:
            return importlib.import_module(source)
        module = ModuleType(f"_dsg_user_{Path(source).stem}")
        module.__file__, sys.modules[module.__name__] = source, module
        exec(compile(code, source, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"cannot import {source}; correct its name or its code. {describe(error)}") from None
    return module
