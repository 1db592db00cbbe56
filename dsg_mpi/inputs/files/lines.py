"""A text that is read a line at a time, or many lines at once."""

from collections import deque
from collections.abc import Iterator


class Lines:
    """The lines, without their ends, of blocks that each hold whole lines."""

    def __init__(self, blocks: Iterator[str]) -> None:
        self.number = 0  # of the last line that was handed out or skipped
        self._blocks = blocks
        # Lines are read from here first, then from `_ahead`, and then from `_blocks`.
        self._lines: deque[str] = deque()
        self._ahead = ""

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not self._lines:
            block, self._ahead = self._ahead or next(self._blocks), ""
            self._lines.extend(block.removesuffix("\n").split("\n"))
        self.number += 1
        return self._lines.popleft()

    def restart(self, lines: list[str]) -> None:
        """Go back to the start, given all the lines that were handed out."""
        self._lines.extendleft(reversed(lines))
        self.number = 0

    def take(self, size: int) -> str:
        """Return the next whole lines with their line ends, up to the first that ends past `size` characters.

        The caller must add their count to `number`, or else put them back.
        """
        parts = ["\n".join([*self._lines, ""]), self._ahead]
        wanted, size = size, size - sum(map(len, parts))
        while size > 0 and (block := next(self._blocks, "")):
            parts.append(block if block.endswith("\n") else block + "\n")
            size -= len(block)
        self._lines.clear()
        text = "".join(parts)
        end = text.find("\n", wanted) + 1 or len(text)
        self._ahead = text[end:]
        return text[:end]

    def peek(self, size: int) -> str:
        """Return what `take` would, without consuming it."""
        self.put_back(text := self.take(size))
        return text

    def put_back(self, text: str) -> None:
        """Undo the last `take`."""
        self._ahead = text + self._ahead
