"""Turn Ctrl-C, SIGTERM and a scheduler's warning into a request that the loop picks up."""

import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)

Handler = Callable[[int, FrameType | None], object]


class StopRequest:
    """Remembers the first signal that asked the run to stop.

    `is_command` says that the process is dsg-mpi's own command, which a second Ctrl-C ends at once. In a user's
    script it raises KeyboardInterrupt. A run that `saves` nothing catches only Ctrl-C, so that all ranks can raise
    in the same round.
    """

    def __init__(self, *, is_command: bool = True, saves: bool = True) -> None:
        self.signal, self._is_command = 0, is_command
        self._numbers = STOP_SIGNALS if saves else (signal.SIGINT,)

    def listen(self) -> Self:
        """Catch the stop signals for the rest of the process's life."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._note)
        # Hydra would report these signals as the statuses 1 and 3, which mean something else here.
        for number in (signal.SIGHUP, signal.SIGQUIT):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _leave)
        return self

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Catch the stop signals within a block, except those for which the user has set a handler."""
        if self._is_command:
            self.listen()
        usual = (signal.SIG_DFL, signal.default_int_handler)
        with handling([number for number in self._numbers if signal.getsignal(number) in usual], self._note):
            yield

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.signal == signal.SIGINT:  # A second Ctrl-C stops at once, without saving.
            if self._is_command:
                _leave(number, frame)
            raise KeyboardInterrupt
        self.signal = self.signal or number


def _leave(number: int, frame: FrameType | None) -> None:
    os._exit(128 + number)


@contextmanager
def handling(numbers: Iterable[int], handler: Handler) -> Iterator[None]:
    """Set a signal handler within a block. Only the main thread gets signals, so in others this does nothing."""
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous or signal.SIG_DFL)


def ignore_stop_signals() -> None:
    """Ignore signals once all is saved. When one rank ends, a launcher may signal the rest and report that."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
