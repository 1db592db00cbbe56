"""Tell whether a method or a function that has no file, as in a notebook, is still the same."""

import inspect
import types
import zlib
from collections.abc import Iterator
from typing import Any

from dsg_mpi.methods.configuring import PLAIN, settings_of


def code_digest(thing: Any) -> int:
    """Return a checksum of its code and plain settings. Global variables and the functions it calls are left out."""
    return zlib.crc32(repr([*_code(thing)]).encode())


def _code(thing: Any) -> Iterator[object]:
    if isinstance(thing, types.CodeType):
        yield thing.co_code, thing.co_names
        for constant in thing.co_consts:
            if isinstance(constant, types.CodeType):
                yield from _code(constant)
            else:
                yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant
    elif inspect.isroutine(thing):
        yield from _code(thing.__code__) if hasattr(thing, "__code__") else ()
        yield [value for value in getattr(thing, "__defaults__", None) or () if isinstance(value, PLAIN)]
    else:
        yield sorted(settings_of(thing).items())
        for kind in (thing if isinstance(thing, type) else type(thing)).__mro__:
            for name in sorted(vars(kind)) if not kind.__module__.startswith(("dsg_mpi.", "typing")) else ():
                if inspect.isroutine(member := getattr(kind, name, None)):
                    yield from _code(member)
