"""How many threads a process's linear algebra may use. More threads than cores slow a run many times over."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

GENERAL = "OMP_NUM_THREADS"
THREAD_VARIABLES = (GENERAL, "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_VARIABLE_OF = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}

_loaded_with: dict[str, int] | None = None  # the counts that NumPy found when it loaded, if we set them


def asked_threads() -> dict[str, int]:
    """Return each variable's count of threads, which defaults to that of OMP_NUM_THREADS, and then to 1."""

    def count(name: str) -> int:
        first = os.environ.get(name, "").partition(",")[0].strip()
        return int(first) if first.isdecimal() else 0

    return {name: count(name) or count(GENERAL) or 1 for name in THREAD_VARIABLES}


def thread_environment() -> dict[str, str]:
    """Return all the thread variables, since each library reads only its own."""
    return {name: str(count) for name, count in asked_threads().items()}


def limit_threads() -> None:
    """Set all the thread variables. They take effect only if NumPy has not been loaded yet."""
    global _loaded_with
    os.environ.update(thread_environment())
    if "numpy" not in sys.modules:
        _loaded_with = asked_threads()


@contextmanager
def at_most(threads: int) -> Iterator[None]:
    """Within a block, give each library the threads that were asked for, but no more than this many."""
    counts = {name: min(count, threads) for name, count in asked_threads().items()}
    if counts == _loaded_with:
        yield
        return
    from threadpoolctl import ThreadpoolController

    # PyTorch keeps a count of its own, which it would impose on the libraries at its first product.
    torch = sys.modules.get("torch")
    torch_before = torch and torch.get_num_threads()
    libraries = ThreadpoolController().lib_controllers
    before, variables = [library.num_threads for library in libraries], {name: os.environ.get(name) for name in counts}
    if torch:
        torch.set_num_threads(counts[GENERAL])
    for library in libraries:
        library.set_num_threads(counts[_VARIABLE_OF.get(library.internal_api, GENERAL)])
    set_variables({name: str(count) for name, count in counts.items()})  # for a library that loads later
    try:
        yield
    finally:
        set_variables(variables)
        if torch:
            torch.set_num_threads(torch_before)
        for library, count in zip(libraries, before, strict=True):
            library.set_num_threads(count)


def set_variables(values: Mapping[str, str | None]) -> None:
    """Set environment variables, and remove those whose value is None."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
