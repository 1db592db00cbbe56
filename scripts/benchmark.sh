#!/usr/bin/env bash
# Make the figures of docs/performance.md. `scripts/benchmark.sh --help` lists the parts.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
# The peers are GPL and bring much with them, so they get an environment of their own.
venv=${DSG_MPI_VENV:-$root/.venv-benchmark}
use_environment test
if ! pip show --quiet disropt tvopt 2>/dev/null; then
    pip install --quiet disropt==0.1.9 >&2
    pip install --quiet --no-deps tvopt==0.2.7 >&2
fi
cd "$root/scripts"
exec python -m benchmarks "$@"
