"""What the runtime tells whoever started it. The runtime itself prints nothing."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dsg_mpi.experiment.model import RunOptions
    from dsg_mpi.results.model import Result
    from dsg_mpi.runtime.loop import Loop


class Listener:
    """Keeps the notes and warnings, and ignores the rest."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        self.note(f"Warning: {text}")

    def begin(self, method: str, options: "RunOptions") -> None:
        pass

    def progress(self, loop: "Loop") -> None:
        pass

    def end(self, result: "Result") -> None:
        pass
