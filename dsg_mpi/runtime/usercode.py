"""Load FILE.py:NAME or MODULE:NAME. This runs the user's code."""

import functools
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from dsg_mpi.errors import InputError, describe


def load_object(name: str) -> Any:
    source, _, attribute = name.rpartition(":")
    module = _load_module(source)
    if not callable(getattr(module, attribute, None)):
        offered = [key for key, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__]
        raise InputError(
            f"{source} has no function or class '{attribute}'. It defines: {', '.join(offered) or 'none'}."
        )
    return getattr(module, attribute)


def source_file(name: str) -> Path | None:
    file = getattr(_load_module(name.rpartition(":")[0]), "__file__", None)
    return Path(file) if file else None


@functools.cache
def _load_module(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    if is_file and not os.path.isfile(source):
        raise InputError(f"the file {source} does not exist. Check the path; on a cluster, every host needs it.")
    # As for a script, its own folder is importable; last, so that it cannot shadow a library.
    sys.path.append(os.path.dirname(source) if is_file else os.getcwd())
    try:
        if not is_file:
            return importlib.import_module(source)
        spec: Any = importlib.util.spec_from_file_location(f"_dsg_user_{Path(source).stem}", source)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"cannot import {source}; correct its name or its code. {describe(error)}") from None
    return module
