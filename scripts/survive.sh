#!/usr/bin/env bash
# Set up, then kill three of the paper's 30 ranks, 0 among them, and watch the rest converge.
# Further options go to `dsg-mpi run`.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment
use_open_mpi_5
exec python "$root/scripts/killing.py" --launcher "$open_mpi_5" "$@"
