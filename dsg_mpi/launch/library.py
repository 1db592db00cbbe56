"""Load the MPI library that belongs to the launcher, and check that the two work together."""

import os
import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING

from dsg_mpi.errors import InputError
from dsg_mpi.launch.environment import Launch, detect_launch, launcher_processes

if TYPE_CHECKING:
    from mpi4py import MPI

CHOICE = "MPI4PY_LIBMPI"
OPEN_MPI = ("libmpi.so.40", "libmpi.40.dylib")
MPICH = ("libmpi.so.12", "libmpich.so.12", "libmpi_cray.so.12", "libmpi.12.dylib")


def library_for(launch: Launch) -> str | None:
    """The site's library for this launcher, or None to leave it to mpi4py, which prefers the wheel."""
    program = next((program for _, program in launcher_processes()), None)
    folders = [Path(folder) for folder in os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep) if folder]
    if program:
        lib = program.parent.parent / "lib"
        multiarch = lib / (sysconfig.get_config_var("MULTIARCH") or "")
        folders = [lib, lib.with_name("lib64"), lib / "release", multiarch, *folders]
    names = {"open-mpi": OPEN_MPI, "pmix": OPEN_MPI + MPICH}.get(launch.protocol, MPICH)
    for path in (folder / name for folder in folders for name in names):
        if path.exists():
            return str(path)
    if launch.protocol == "open-mpi":
        return OPEN_MPI[sys.platform == "darwin"]
    # The wheel does not speak PMIx, so the system's Open MPI is the one hope.
    return os.pathsep.join([OPEN_MPI[0], MPICH[0]]) if launch.protocol == "pmix" else None


def world() -> "MPI.Intracomm":
    """Return MPI.COMM_WORLD, on the launcher's own library. Call it before importing mpi4py.MPI."""
    launch = detect_launch()
    if "mpi4py.MPI" not in sys.modules:
        if launch and CHOICE not in os.environ and (library := library_for(launch)):
            os.environ[CHOICE] = library
        _start_mpi(launch)
    from mpi4py import MPI

    require_one_world(MPI.COMM_WORLD.size)
    return MPI.COMM_WORLD


def _start_mpi(launch: Launch | None) -> None:
    import mpi4py

    # The wrong library dies inside MPI_Init, so look at it first.
    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"no MPI library could be loaded ({os.environ.get(CHOICE) or str(error).splitlines()[0]}). Load your "
            f"site's MPI module, set {CHOICE} to its libmpi, or `pip install mpich`; --engine local needs none."
        ) from None
    is_open_mpi = "Open MPI" in MPI.Get_library_version()
    if launch and launch.protocol == ("pmi" if is_open_mpi else "open-mpi") and "SLURM_STEP_ID" not in os.environ:
        raise InputError(
            f"the launcher and the MPI library do not match: only the {'library' if is_open_mpi else 'launcher'} "
            f"is Open MPI's. Use the library's own mpiexec, or set {CHOICE} to the launcher's libmpi."
        )
    MPI.Init_thread(MPI.THREAD_FUNNELED)


def require_one_world(size: int) -> None:
    launch = detect_launch()
    if launch and launch.size and launch.size != size:
        raise InputError(
            f"the launcher started {launch.size} processes, but MPI sees a world of {size}: the launcher and the MPI "
            f"library do not match. Under Slurm use `srun --mpi=pmi2`; otherwise use the library's own mpiexec, "
            f"or set {CHOICE} to the launcher's libmpi. `dsg-mpi doctor` checks this."
        )
