"""How an option names what is not built in: the user's code, and objects that were passed from Python."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from dsg_mpi.core.errors import InputError

PYTHON = "<python>"
Objects: TypeAlias = Mapping[str, Any]  # the objects passed from Python, keyed by their references

_SETTING = re.compile(r"(.*)@\s*([A-Za-z_][\w-]*)\s*=([^@]*)", re.DOTALL)


def is_code(name: str) -> bool:
    """Return whether a problem, method or measure is the user's own: FILE.py:NAME, MODULE:NAME or an object."""
    return ":" in name


def reference(name: str) -> str:
    """Return the text that stands for a Python object in an experiment, since objects are never stored."""
    return f"{PYTHON}:{name}"


def is_object(name: str | None) -> bool:
    """Return whether an option's value is a reference to a Python object."""
    return (name or "").startswith(f"{PYTHON}:")


def look_up(name: str | tuple[str, ...] | None, objects: Objects) -> Any:
    """Return the object that an option's value refers to, or None if the value is not a reference."""
    if not isinstance(name, str):
        return None
    if is_object(name) and name not in objects:
        raise InputError(
            f"this experiment was given '{name.partition(':')[2]}' as a Python object, which is not stored. "
            "Pass the same object to dsg_mpi.run again; to continue a run, add resume=True and the same `out`."
        )
    return objects.get(name)


def split_settings(method: str) -> tuple[str, dict[str, str]]:
    """Split NAME@KEY=VALUE@KEY=VALUE into the method's name and its settings."""
    pairs = []
    while match := _SETTING.fullmatch(method):
        method = match[1]
        pairs.append((match[2].replace("-", "_"), match[3].strip()))
    if len(settings := dict(reversed(pairs))) < len(pairs):
        raise InputError(f"the method {method} is given one setting twice. Name the method twice to try both.")
    return method.strip(), settings


def with_settings(name: str, settings: Mapping[str, object]) -> str:
    """Join a method's name and its settings as NAME@KEY=VALUE@KEY=VALUE."""

    def shown(value: object) -> str:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)

    return name + "".join(f"@{key}={shown(value)}" for key, value in settings.items())
