#!/bin/bash
# A PBS job that stops cleanly before its time limit, and resumes when it is submitted again:
#
#     qsub -N ring scripts/pbs.sh
#
# It runs experiment.toml, from the folder where it was submitted, on one rank for each slot granted.
# Results go to results/JOB-NAME, so give each experiment a name of its own.
# Under Torque, write `-l nodes=2:ppn=15` in place of the `select` line.
#
#PBS -N dsg
#PBS -l select=2:ncpus=15:mpiprocs=15
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -S /bin/bash

set -eu
cd "$PBS_O_WORKDIR"

# EDIT: make dsg-mpi and, if you want it, your site's MPI available.
# module load openmpi
# source "$HOME/dsg-env/bin/activate"
# export DSG_MPI_LAUNCHER=/path/to/the/site/bin/mpiexec

# EDIT: PBS sends no early warning, so the script keeps its own time. Stay a little under the walltime.
stop_after=${DSG_STOP_AFTER:-3480} # seconds
experiment=${DSG_EXPERIMENT:-experiment.toml}
out=${DSG_OUT:-results/$PBS_JOBNAME}

if [ -f "$out/experiment.toml" ]; then
    echo "Resuming $out with the options that it was started with."
    set -- resume "$out"
else
    # Timed checkpoints cover what gives no warning, such as a failed host.
    set -- run "$experiment" --checkpoint-seconds 600 --out "$out"
fi

# The shell acts on a signal only between commands, so the job runs in the background.
dsg-mpi "$@" -n "$(($(wc -l <"$PBS_NODEFILE")))" --hostfile "$PBS_NODEFILE" &
job=$!
trap 'signalled=1; kill -USR1 "$job" 2>/dev/null || true' USR1 TERM
(
    while [ "$SECONDS" -lt "$stop_after" ]; do sleep 1; done
    kill -USR1 $$
) &
timer=$!

# A signal ends `wait` early, while the nodes are still writing their checkpoint.
signalled=1
while [ "$signalled" = 1 ]; do
    signalled=0 status=0
    wait "$job" || status=$?
done
kill "$timer" 2>/dev/null || true
if [ "$status" = 138 ]; then
    echo "Stopped before the time limit. Submit the job again to continue."
fi
exit "$status"
