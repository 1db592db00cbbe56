"""The exceptions that dsg-mpi raises on purpose."""

import contextlib
import os
import sys
import warnings

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DsgError(Exception):
    """The base class of the errors that dsg-mpi raises on purpose. The message is written for the user.

    Attributes
    ----------
    exit_status : int
        The status with which the command ends after such an error.
    shared : bool
        Whether every rank is raising this error, so that the job can end without an abort.

    Examples
    --------
    >>> import dsg_mpi
    >>> try:
    ...     dsg_mpi.run(nodes=0, engine="local")
    ... except dsg_mpi.DsgError as error:
    ...     print(type(error).__name__)
    InputError
    """

    exit_status = 1
    shared = False


class InputError(DsgError):
    """Bad input, found before the first iteration. The message names the cause and the cure.

    Attributes
    ----------
    exit_status : int
        2, the status with which the command ends after such an error.

    Examples
    --------
    >>> import dsg_mpi
    >>> try:
    ...     dsg_mpi.run(problem="ridge", engine="local")
    ... except dsg_mpi.InputError as error:
    ...     print(error)
    --problem ridge needs data. Pass --data FILE.
    """

    exit_status = 2


class UnusedSetting(InputError):
    """A method was given a setting that it lacks. A sweep then leaves that setting to other methods."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class RunError(DsgError):
    """A fault during a run, such as a silent neighbour, a full disk or an exception on another rank.

    A method that diverges is not a fault. Its `Result.status` says so.

    Attributes
    ----------
    exit_status : int
        1, the status with which the command ends after such an error.

    Examples
    --------
    >>> import dsg_mpi
    >>> try:
    ...     results = dsg_mpi.run(nodes=4, graph="ring", method="nids", engine="local", progress="off")
    ... except dsg_mpi.RunError as error:
    ...     print("The run failed:", error)
    ... else:
    ...     print(results["nids"].status)
    converged
    """


def require_format(path: object, found: object, known: object) -> None:
    """Refuse a stored file of a format version that this release cannot read."""
    if found != known:
        raise InputError(f"{path} has format {found}, but this release reads format {known}. Upgrade dsg-mpi.")


def describe(error: BaseException) -> str:
    """Return a one-line description of any exception, with the line of the user's code that it came through."""
    import sysconfig
    import traceback

    if os.environ.get("DSG_MPI_TRACEBACK"):
        return "".join(traceback.format_exception(error)).rstrip()
    if isinstance(error, DsgError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    # The prefix "<f" matches <frozen importlib> and <fused step>.
    libraries = (PACKAGE_FOLDER, sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<f")
    frames = [frame for frame in frames if not frame.filename.startswith(libraries)] or frames  # type: ignore[assignment]
    place = ""
    if frames:
        # Code from a notebook reaches the ranks without its file's name.
        source = f"in {frames[-1].name}" if frames[-1].filename.startswith("<") else frames[-1].filename
        place = f" ({source}, line {frames[-1].lineno})"
    return f"{type(error).__name__}: {error}{place}. DSG_MPI_TRACEBACK=1 shows the calls that led there."


def warn_user(text: str) -> None:
    """Issue a Python warning that points at the line of the user's code which called into this package."""
    # A context manager of this package runs with a frame of contextlib between it and its caller.
    internal = (PACKAGE_FOLDER, contextlib.__file__)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(internal):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, stacklevel=level)
