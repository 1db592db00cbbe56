#!/usr/bin/env bash
# Set up, then run the tests on all cores. Further options go to pytest.
# With --quick, leave out the slow tests, and install neither PyTorch nor Open MPI.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
if [[ " $* " == *" --quick "* ]]; then
    use_environment quick-test
else
    use_environment test
    use_open_mpi_5
fi
cd "$root"
exec pytest -n auto --dist worksteal "$@"
