#!/usr/bin/env bash
# Set up, then run the paper's experiment on 30 ranks with four methods. Further options go to `dsg-mpi run`.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
use_environment
exec dsg-mpi run -n 30 --method tracking,dsg,dsg-balanced,auto --target-error 0.01 "$@"
