"""Text, whatever encoding and line ends it was saved with."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from dsg_mpi.core.errors import InputError
from dsg_mpi.inputs.files.foreign import refuse_foreign_format
from dsg_mpi.inputs.files.messages import quoted
from dsg_mpi.inputs.files.stream import ZIP_MAGIC, read_blocks, within_memory

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    ZIP_MAGIC: "a zip archive",
    b"\x93NUMPY": "a NumPy array",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5": "a MATLAB file",
}
_CONTROL_BYTES = bytes([*range(9), *range(14, 26)])
_UNDECODED = re.compile("[\udc80-\udcff]+")
# This matches terminal colours, NULs, the DOS end-of-file mark, zero-width spaces and byte-order marks.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\u200b\u200e\u200f\u2060\ufeff]")
_WIDE_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")


def read_text(path: Path, encoding: str | None = None, *, limit: int | None = None) -> str:
    """Return the whole text of a file, with every line end as a newline."""
    with within_memory(path):
        return "".join(text_blocks(path, encoding, limit=limit))


def text_blocks(
    path: Path, encoding: str | None = None, notes: list[str] | None = None, *, limit: int | None = None
) -> Iterator[str]:
    """Yield the text of a file in blocks of whole lines, so that a large file is never held at once.

    A byte-order mark decides the encoding, then `encoding`. Otherwise the text is UTF-8, and bytes that are not are
    read as Windows-1252, which is reported in `notes`.
    """
    blocks = read_blocks(path, limit)
    first = next(blocks, b"")
    codec = _codec(path, first, encoding)
    guessing = codec == "utf-8" and encoding is None
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(codec)("surrogateescape" if guessing else "strict"), translate=True
    )
    line = 1
    unfinished: list[str] = []
    for block in chain([first], blocks, [b""]):
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError as error:
            where = line + block[: getattr(error, "start", 0)].count(b"\n")
            raise InputError(
                f"{path}, line {where}: this is not {codec} text. "
                "Save the file again as UTF-8, or name a data file's encoding with --encoding."
            ) from None
        end = text.rfind("\n") + 1
        if block and not end:
            unfinished.append(text)
            continue
        end = end if block else len(text)
        text, unfinished = "".join([*unfinished, text[:end]]), [text[end:]]
        if not text.isascii() and (stray := _UNDECODED.search(text)):
            if notes is not None:
                where = line + text.count("\n", 0, stray.start())
                notes.append(
                    f"{path}, line {where}: not UTF-8, so read as Windows-1252. If names look wrong, "
                    "save it as UTF-8 or give a data file's code page, as in --encoding cp1251"
                )
                notes = None
            text = _UNDECODED.sub(_as_windows_1252, text)
        line += text.count("\n")
        if text:
            yield _without_invisibles(text)


def text_lines(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> Iterator[str]:
    """Yield the lines of a file, without their ends, and with accents in one Unicode form."""
    for block in text_blocks(path, encoding, notes):
        yield from unicodedata.normalize("NFC", block).removesuffix("\n").split("\n")


def tidied(text: str) -> str:
    """Return the text with ordinary spaces, and with accents in one Unicode form."""
    return text if text.isascii() else plain_spaces(unicodedata.normalize("NFC", text))


def plain_spaces(text: str) -> str:
    """Return the text with no-break and other wide spaces turned into ordinary ones."""
    return text if text.isascii() else _WIDE_SPACE.sub(" ", text)


def plain_cell(text: str) -> str:
    """Tidy a cell that did not come from a text file, as it would be tidied in one."""
    if not text.isascii():
        text = tidied(_INVISIBLE.sub("", text))
    return " ".join(text.split()) if "\n" in text or "\r" in text else text.strip()


def folded(text: str) -> str:
    """Return a name in a form for comparing, without letter case, extra spaces or a closing full stop."""
    words = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return words.removesuffix(".") or words


def spreadsheet_text(cell: str) -> str:
    """Return the cell, with an apostrophe in front if a spreadsheet would run it as a formula."""
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if risky and not _PLAIN_NUMBER.fullmatch(cell) else cell


def _codec(path: Path, start: bytes, encoding: str | None) -> str:
    """Return the encoding of a file that starts with these bytes, or refuse a file that is not text."""
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    refuse_foreign_format(path, json=False)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}, which cannot be read here. Save or unpack it as plain text.")
    if encoding is not None:
        try:
            "a".encode(encoding)  # This also refuses codecs that are not for text, such as "zip".
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {quoted(encoding)} is not known. Use a name such as utf-8, cp1252 or gbk."
            ) from None
        return encoding
    sample = start[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(sample) - len(sample.translate(None, _CONTROL_BYTES)) > 1 + len(sample) / 25:
        raise InputError(f"{path} is a binary file of an unknown kind. Save it as plain text, such as CSV.")
    return "utf-8"


def _as_windows_1252(undecoded: re.Match[str]) -> str:
    # Five bytes have no letter in this code page. They keep their values, so names stay distinct.
    raw = undecoded[0].encode("utf-8", "surrogateescape")
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)


def _without_invisibles(text: str) -> str:
    if not text.isascii() or "\0" in text or "\x1a" in text or "\x1b" in text:
        text = _INVISIBLE.sub("", text)
    return _FENCE.sub("", text) if "`" in text else text
