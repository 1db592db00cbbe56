"""A private copy of a user's module and loss, in which functions refer to the copy and not to the original."""

import copy
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch

# This many references are followed from a function or an attribute. The comparison at start-up catches deeper ones.
SEARCH_DEPTH = 6
HOOKS = {"_backward_hooks": "register_hook", "_post_accumulate_grad_hooks": "register_post_accumulate_grad_hook"}


def copy_together(module: torch.nn.Module, loss: Any) -> tuple[torch.nn.Module, Any]:
    """Return copies of the module and the loss that refer to each other, and not to the original.

    `deepcopy` alone drops gradient hooks, and leaves closures and globals pointing to the original.
    """
    memo: dict[int, Any] = {}
    for tensor in tensors_of(module):
        if isinstance(tensor, torch.nn.parameter.UninitializedBuffer):
            memo[id(tensor)] = torch.nn.parameter.UninitializedBuffer()
        elif not tensor.is_leaf:  # Pruning keeps such a tensor, and `deepcopy` refuses it.
            memo[id(tensor)] = tensor.detach().clone()
    twin = copy.deepcopy(module, memo)
    copies = {key: each for key, each in memo.items() if isinstance(each, torch.nn.Module | torch.Tensor)}
    redirect = _Redirection(copies | {id(each): each for each in copies.values()})
    for layer in twin.modules():
        vars(layer).update({name: redirect(value) for name, value in vars(layer).items()})
    for original, parameter in zip(module.parameters(), twin.parameters(), strict=True):
        if not parameter.is_leaf:  # TorchScript's copies would pass their gradients on to the original.
            parameter.detach_().requires_grad_()
        add_hooks(parameter, redirect(hooks_of(original)))
    return twin, redirect(loss)


def tensors_of(module: torch.nn.Module) -> Iterator[torch.Tensor]:
    """Yield the parameters, the buffers, and the tensors that are plain attributes."""
    yield from module.parameters()
    yield from module.buffers()
    for layer in module.modules():
        yield from (value for value in vars(layer).values() if isinstance(value, torch.Tensor))


def hooks_of(tensor: torch.Tensor) -> list[tuple[str, Any]]:
    """Return each gradient hook, with the method that registers it. PyTorch has no public way to list them."""
    return [(method, hook) for name, method in HOOKS.items() for hook in (getattr(tensor, name, None) or {}).values()]


def add_hooks(tensor: torch.Tensor, hooks: list[tuple[str, Any]]) -> None:
    for method, hook in hooks if tensor.requires_grad else ():
        getattr(tensor, method)(hook)


class _Redirection:
    """Rebuilds whatever refers to a part of the original module. Other objects are shared, so side effects remain."""

    def __init__(self, copies: dict[int, Any]) -> None:
        self._copies = copies
        self._open: set[int] = set()  # the objects on the path to the present one

    def __call__(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if id(value) in self._open or len(self._open) >= SEARCH_DEPTH:
            return value
        self._open.add(id(value))
        result = self._rebuilt(value)
        self._open.remove(id(value))
        return result

    def _changed(self, parts: Any) -> dict[Any, Any]:
        return {key: new for key, old in list(parts) if (new := self(old)) is not old}

    def _rebuilt(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            parts = value.__func__, value.__self__
            return value if (found := self(parts)) is parts else MethodType(*found)
        if isinstance(value, partial):
            given = value.func, value.args, value.keywords
            return value if (found := self(given)) is given else partial(found[0], *found[1], **found[2])
        if type(value) in (list, tuple):
            changed = self._changed(enumerate(value))
            return type(value)(changed.get(k, item) for k, item in enumerate(value)) if changed else value
        if type(value) in (dict, OrderedDict):
            return value | changed if (changed := self._changed(value.items())) else value
        has_parts = hasattr(value, "__dict__") and not isinstance(value, type | ModuleType | torch.Tensor)
        if has_parts and (changed := self._changed(vars(value).items())):
            value = copy.copy(value)
            vars(value).update(changed)
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        if (function.__module__ or "").partition(".")[0] in ("torch", "numpy"):
            names = set()  # A library's globals hold no module of the user's, and would take long to search.
        else:
            names = _names(function.__code__) & function.__globals__.keys()
        cells, contents = function.__closure__ or (), {}
        for k, cell in enumerate(cells):
            with suppress(ValueError):  # The variable may have no value yet.
                contents[k] = cell.cell_contents
        new_globals = self._changed((name, function.__globals__[name]) for name in names)
        new_cells = self._changed(contents.items())
        defaults = self._changed((name, getattr(function, name)) for name in ("__defaults__", "__kwdefaults__"))
        if not (new_globals or new_cells or defaults):
            return function
        rebuilt = FunctionType(
            function.__code__,
            function.__globals__ | new_globals if new_globals else function.__globals__,
            function.__name__,
            defaults.get("__defaults__", function.__defaults__),
            tuple(CellType(new_cells[k]) if k in new_cells else cell for k, cell in enumerate(cells)),
        )
        rebuilt.__kwdefaults__ = defaults.get("__kwdefaults__", function.__kwdefaults__)
        vars(rebuilt).update(vars(function))
        return rebuilt


def _names(code: CodeType) -> set[str]:
    """Return the names that this code may look up as globals, in its comprehensions and inner functions too."""
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
