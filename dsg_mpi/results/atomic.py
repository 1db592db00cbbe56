"""Write files atomically, so that a reader finds either the old file or the complete new one."""

import errno
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from dsg_mpi.core.errors import RunError

_fence_checks: list[Callable[[], None]] = []


@contextmanager
def fenced(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` before any file is begun or replaced inside this block.

    This fences off a coordinator that the other ranks have declared dead: its check ends the process before it can
    overwrite its successor's files.
    """
    _fence_checks.append(check)
    try:
        yield
    finally:
        _fence_checks.remove(check)


def _run_fence_checks() -> None:
    for check in _fence_checks:
        check()


@contextmanager
def replacing(path: Path, mode: str = "wb") -> Iterator[IO[Any]]:
    """Yield a temporary file, which replaces `path` once it is complete and flushed to disk."""
    partial = path.with_name(f".{path.name}.partial")
    _run_fence_checks()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": "", "errors": "backslashreplace"}
        with open(partial, mode, **text) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _run_fence_checks()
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
    """Write an .npz. Unlike np.savez, this accepts any name for an array, and never pickles."""
    import zipfile

    import numpy as np

    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def file_name(text: str) -> str:
    """Return a name that is safe on any file system. A safe text is kept, and any other gets a checksum added."""
    safe = re.sub(r"[^\w@=.+-]|^\.", "_", text)[:100]
    return text if safe == text else f"{safe}-{zlib.crc32(text.encode(errors='replace')):08x}"
