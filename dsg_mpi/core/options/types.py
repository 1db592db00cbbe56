"""Types of the values that Python callers give for options."""

from collections.abc import Callable
from os import PathLike
from typing import Any, Literal, TypeAlias, TypedDict

File: TypeAlias = str | PathLike[str]
Data: TypeAlias = Any  # a file, a pandas or polars frame, or (X, y); for `data`, also a list or a dictionary of those
Model: TypeAlias = str | Callable[..., Any]  # FILE.py:NAME, a function of (features, outputs), or a torch.nn.Module


class ReadingOptions(TypedDict, total=False):
    """How to read a table, where that is not detected."""

    separator: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    header: bool | None
    sheet: str | None


class LaunchOptions(TypedDict, total=False):
    """How to start the ranks, where no launcher has started them already."""

    hostfile: File | None
    launcher: str | None
    launcher_args: str
