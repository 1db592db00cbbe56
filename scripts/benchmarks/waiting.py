"""What waiting costs: time to accuracy under delays and stalls, on eight real ranks."""

from functools import partial

from benchmarks.harness import Rows, duration, medians, mpiexec, product

HEADER = ("flags", "method", "synchronous", "`--asynchronous`")


def seconds(method: str, flags: str) -> float:
    return product(mpiexec(8), "--method", method, "--target-error", 1e-6, *flags.split())["loop_seconds"]


def waiting(repeats: int) -> Rows:
    """loop time to error 1e-6 with delays, and with and without asynchrony"""
    for method in ("tracking", "auto", "opapc"):
        yield [
            "`--delay 10`",
            f"`{method}`",
            duration(medians(repeats, partial(seconds, method, "--delay 10"))[0]),
            "-",
        ]
    for flags in ("", "--stall 0.05 --stall-time 20", "--stall 0.01 --stall-time 100", "--slow-node 3:10"):
        for method in ("robust-tracking", "robust-balanced"):
            times = medians(repeats, *(partial(seconds, method, flags + mode) for mode in ("", " --asynchronous")))
            yield [f"`{flags}`" if flags else "none", f"`{method}`", *map(duration, times)]


PARTS = (waiting,)
