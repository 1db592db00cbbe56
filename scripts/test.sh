#!/usr/bin/env bash
# Set up, then run the tests on all cores. Further options go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment test
use_open_mpi_5
cd "$root"
exec pytest -n auto --dist worksteal "$@"
