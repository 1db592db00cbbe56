#!/usr/bin/env bash
# Make the figures of docs/performance.md. `scripts/benchmark.sh --help` lists the parts.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
# The peers are GPL and bring much with them, so they get an environment of their own.
venv=${DSG_MPI_VENV:-$root/.venv-benchmark}
use_environment test
use_open_mpi_5
if ! pip show --quiet disropt tvopt 2>/dev/null; then
    pip install --quiet disropt==0.1.9 >&2
    pip install --quiet --no-deps tvopt==0.2.7 >&2
fi
# decent-bench needs Python 3.13, and is left out where there is none.
if [ -z "${DSG_MPI_DECENT_PYTHON:-}" ] && python3.13 -c '' 2>/dev/null; then
    [ -d "$venv/decent" ] || python3.13 -m venv "$venv/decent"
    export DSG_MPI_DECENT_PYTHON=$venv/decent/bin/python
    "$DSG_MPI_DECENT_PYTHON" -m pip install --quiet --disable-pip-version-check decent-bench==0.3.0 >&2
fi
cd "$root/scripts"
exec python -m benchmarks "$@"
