#!/bin/bash
# A Slurm job that stops cleanly before its time limit, and resumes when it is submitted again:
#
#     sbatch --job-name=ring --ntasks=64 scripts/slurm.sbatch --graph ring --method dsg,tracking
#
# Words after the script's name go to `dsg-mpi run`. One task is one node of the network.
# Results go to results/JOB-NAME, so give each experiment a name of its own.
#
#SBATCH --job-name=dsg
#SBATCH --ntasks=30
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
##SBATCH --partition=EDIT
##SBATCH --account=EDIT

set -eu

# EDIT: make dsg-mpi and, if you want it, your site's MPI available.
# module load openmpi
# source "$HOME/dsg-env/bin/activate"

# EDIT: pmi2 suits MPICH, which is installed with dsg-mpi; pmix suits Open MPI. See `srun --mpi=list`.
protocol=${DSG_SLURM_MPI:-pmi2}
out=${DSG_OUT:-results/$SLURM_JOB_NAME}

if [ -f "$out/experiment.toml" ]; then
    echo "Resuming $out with the options that it was started with."
    set -- resume "$out"
else
    # Timed checkpoints cover what gives no warning, such as a failed host.
    set -- run --checkpoint-seconds 600 "$@" --out "$out"
fi

# The shell acts on a signal only between commands, so the job runs in the background.
srun --mpi="$protocol" --kill-on-bad-exit dsg-mpi "$@" &
job=$!
trap 'signalled=1; kill -USR1 "$job" 2>/dev/null || true' USR1 TERM

# A signal ends `wait` early, while the nodes are still writing their checkpoint.
signalled=1
while [ "$signalled" = 1 ]; do
    signalled=0 status=0
    wait "$job" || status=$?
done
if [ "$status" = 138 ]; then
    echo "Stopped before the time limit. Submit the job again to continue."
fi
exit "$status"
