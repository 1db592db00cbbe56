# Sourced by the other scripts: make .venv if need be, install the project in it, and put it on PATH.
# `use_environment EXTRAS` installs again only when pyproject.toml has changed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${DSG_MPI_VENV:-$root/.venv}

use_environment() {
    local python=${PYTHON:-python3} stamp="$venv/installed-${1:-product}"
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "dsg-mpi needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing into $venv ..." >&2
        "$venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root${1:+[$1]}" >&2
        cp "$root/pyproject.toml" "$stamp"
    fi
    # An editable install is not compiled, and every rank would otherwise do that for itself.
    "$venv/bin/python" -m compileall -q "$root/dsg_mpi" >&2
    export PATH="$venv/bin:$PATH"
}

# Open MPI 5, which --survive needs. Its wheel has an mpiexec too, so it gets a folder apart from MPICH's.
open_mpi_5=$venv/openmpi/bin/mpiexec
use_open_mpi_5() {
    if [ ! -x "$open_mpi_5" ]; then
        echo "Installing Open MPI 5 into $venv/openmpi ..." >&2
        "$venv/bin/pip" install --quiet --disable-pip-version-check --ignore-installed --prefix "$venv/openmpi" \
            'openmpi>=5.0.8,<6' >&2
    fi
}
