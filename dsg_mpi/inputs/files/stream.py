"""A file's bytes: decompressed, bounded in size, and with every fault turned into a message."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from dsg_mpi.core import limits
from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.messages import quoted

BLOCK_BYTES = 2**20
ZIP_MAGIC = b"PK\x03\x04"

_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip, bzip2 or xz if its first bytes say so."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():
            # Readers look at the start of a file before they read it, which would empty a pipe.
            raise InputError(f"{path} is a pipe or a device. Save its contents to a file and name that.")
        with path.open("rb") as raw:
            magic = raw.read(6)
            raw.seek(0)
            for prefixes, decompress in _DECOMPRESSORS.items():
                if magic.startswith(prefixes):
                    with decompress(raw) as stream:
                        yield stream
                    return
            check_size(path, path.stat().st_size)
            yield raw
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Check the name and the working folder.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read by this user. Check its permissions.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be read ({error}). If it is damaged or cut short, copy it again.") from None


@contextmanager
def open_seekable(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for random access. A compressed file is unpacked into memory, where seeking is quick."""
    with open_bytes(path) as stream:
        yield stream if isinstance(stream, io.BufferedReader) else io.BytesIO(b"".join(read_blocks(path)))


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report whatever a library's parser raises as a fault of the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged or cut short ({quoted(str(error), 80)}). Save or copy it again.") from None


def check_size(path: Path, size: int, limit: int | None = None) -> None:
    """Refuse a file that holds, or unpacks to, more bytes than the limit."""
    limit = limits.MAX_FILE_BYTES if limit is None else limit
    if size > limit:
        raise InputError(
            f"{path} holds more than the limit of {limit:,} bytes. "
            "Check that it is the right file; split large data into one file for each node."
        )


def read_blocks(path: Path, limit: int | None = None) -> Iterator[bytes]:
    """Yield the file's bytes, a block at a time."""
    size = 0
    with open_bytes(path) as stream:
        while block := stream.read(BLOCK_BYTES):
            size += len(block)
            check_size(path, size, limit)
            yield block


def first_bytes(path: Path) -> bytes:
    """Return enough of the start of a file to tell its format."""
    with open_bytes(path) as stream:
        return stream.read(512)


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    """Report a file that is too large for this machine as bad input."""
    try:
        yield
    except MemoryError:
        raise InputError(
            f"{path} does not fit in this machine's memory. Use a smaller file, or one file for each node."
        ) from None
