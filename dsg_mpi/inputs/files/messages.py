"""Small pieces of the messages and notes that readers write."""

from collections.abc import Iterable
from itertools import islice


def quoted(text: str, limit: int = 40) -> str:
    """Return a user's text in quotes, shortened, and safe to print on a terminal."""
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def listed(items: Iterable[str], limit: int = 8) -> str:
    """Return the first few items, separated by commas."""
    shown = list(islice(items, limit + 1))
    return ", ".join(shown if len(shown) <= limit else [*shown[:limit], "..."])


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in '1 row' and '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


class _QuotingNote(str):
    """A note that tells something of a file's rows, with a second wording that does not."""

    discreet: str


def quoting_note(text: str, discreet: str) -> str:
    """Return a note that quotes a cell or counts a file's rows. Other nodes are given `discreet` in its place."""
    note = _QuotingNote(text)
    note.discreet = discreet
    return note


def without_cells(note: str) -> str:
    """Return a note in the wording that may leave its node."""
    return note.discreet if isinstance(note, _QuotingNote) else note
