"""The exceptions that dsg-mpi raises on purpose."""


class DsgError(Exception):
    """Root of dsg-mpi's own errors. The message is written for the user."""


class InputError(DsgError):
    """Bad input, found before any iteration. The message names the cause and the cure."""


class RunError(DsgError):
    """A fault during a run, such as a silent neighbour or a full disk."""
