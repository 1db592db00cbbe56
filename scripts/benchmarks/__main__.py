"""Run the chosen benchmarks, and print their Markdown tables."""

import argparse

from dsg_mpi.launch.threads import limit_threads

limit_threads()

# NumPy must load after the limit.
from benchmarks import (  # noqa: E402
    cache,
    constrained,
    coupled,
    large,
    local,
    model,
    networks,
    reading,
    scaling,
    stepping,
    survival,
    targets,
    training,
    waiting,
)

modules = (
    targets,
    survival,
    local,
    constrained,
    coupled,
    reading,
    large,
    scaling,
    stepping,
    cache,
    model,
    networks,
    waiting,
    training,
)
parts = {part.__name__: part for module in modules for part in module.PARTS}
parser = argparse.ArgumentParser(
    prog="scripts/benchmark.sh",
    formatter_class=argparse.RawDescriptionHelpFormatter,
    epilog="parts:\n" + "\n".join(f"  {name:<12}{part.__doc__}" for name, part in parts.items()),
)
parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
parser.add_argument("--repeats", type=int, default=5, help="interleaved runs behind each median (default: 5)")
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(parts):
    parser.error(f"no such part: {', '.join(sorted(unknown))}")

for module in modules:
    if chosen := [part for part in module.PARTS if part.__name__ in (arguments.parts or parts)]:
        print(f"\n| {' | '.join(module.HEADER)} |\n{'|---' * len(module.HEADER)}|")
        for part in chosen:
            for row in part(arguments.repeats):
                print(f"| {' | '.join(row)} |", flush=True)
