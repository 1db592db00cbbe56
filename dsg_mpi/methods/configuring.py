"""Build a method with the settings that follow its name, as in NAME@KEY=VALUE."""

import copy
import dataclasses
import inspect
from typing import Any

from dsg_mpi.core.errors import InputError, UnusedSetting
from dsg_mpi.core.options.fields import require_known_keys
from dsg_mpi.methods.base import ConstantStep, Method
from dsg_mpi.methods.settings import Settings

PLAIN = (bool, int, float, str)
# the run's options that a method may override for itself
RUN_OPTIONS = ("step", "safeguards", "lipschitz", "convexity")


def settings_of(method: object) -> dict[str, Any]:
    """Return a method's settings: its attributes that are plain values, except those that `Method` declares."""
    kind = method if isinstance(method, type) else type(method)
    names = [name for cls in reversed(kind.__mro__) for name in vars(cls)] + list(vars(method))
    declared = {"name", *vars(Method), *vars(ConstantStep)} - set(_fields(kind))
    values = {name: inspect.getattr_static(method, name) for name in names if name[0] != "_" and name not in declared}
    return {name: v for name, v in values.items() if isinstance(v, PLAIN) or (v is None and name in _fields(kind))}


def configured(method: Any, settings: Settings) -> Method[Any]:
    """Return the method, given as a class or an instance, with the user's settings.

    Settings that its `configure` does not read are assigned afterwards.
    """
    try:
        built: Any = method if isinstance(method, Method) else method.configure(settings)
        own = settings_of(built)
        for_run = RUN_OPTIONS if isinstance(method, type) else ()
        _require_known(settings, [*own, *settings.read, *for_run], built.name)
        changes = {name: settings.get(name, own[name]) for name in settings.given if name in own.keys() - settings.read}
        if not changes:
            return built
        fields = {name: changes.pop(name) for name in _fields(type(built)) if name in changes}
        built = dataclasses.replace(built, **fields) if fields else copy.copy(built)
    except ValueError as error:
        raise InputError(f"the method {method.name} refuses its settings: {error}") from None
    vars(built).update(changes)
    return built


def _require_known(settings: Settings, known: list[str], name: str) -> None:
    for key in settings.given:
        try:
            require_known_keys([key], dict.fromkeys(known), f"the method {name}")
        except InputError as error:
            raise UnusedSetting(str(error), key) from None
    if {"step", "alpha"} <= settings.given.keys():
        raise InputError(f"@alpha would take the place of {name}'s @step. Give only one of them.")


def _fields(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init] if dataclasses.is_dataclass(kind) else []
