"""Write a file whole or not at all."""

import errno
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dsg_mpi.core.errors import RunError

_fences: list[Callable[[], None]] = []


@contextmanager
def fenced(check: Callable[[], None]) -> Iterator[None]:
    """Have `check` called before any file is begun or replaced. It may end a process that must write no more."""
    _fences.append(check)
    try:
        yield
    finally:
        _fences.remove(check)


def _pass_fences() -> None:
    for check in _fences:
        check()


@contextmanager
def replacing(path: Path, mode: str = "wb") -> Iterator[IO[Any]]:
    """Yield a file that takes the place of `path` once it is safely on disk."""
    partial = path.with_name(f".{path.name}.partial")
    _pass_fences()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": "", "errors": "backslashreplace"}
        with open(partial, mode, **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _pass_fences()
        os.replace(partial, path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full. Free some space" if full else f"{error.strerror}. Correct that"
        raise RunError(
            f"cannot write {path}: {cause} and try again; earlier files and checkpoints are intact."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path, "w") as file:
        file.write(text)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an .npz. Unlike np.savez, this takes any name and never pickles."""
    import zipfile

    import numpy as np

    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def file_name(text: str) -> str:
    """A name that is safe on any file system, and differs for different texts. A plain one stays as it is."""
    safe = re.sub(r"[^\w@=.+-]|^\.", "_", text)[:100]
    return text if safe == text else f"{safe}-{zlib.crc32(text.encode(errors='replace')):08x}"
