#!/bin/bash
# A study on any Slurm cluster:   sbatch jobs/slurm.sbatch CONFIG DIR [--set ...]
# EBLEAK_VENV names the environment (default .venv). Sizes given to sbatch override those here.
# With Debian's Open MPI, submit with SLURM_MPI_TYPE=pmix set.
#SBATCH --job-name=ebleak
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
config=${1:?usage: sbatch jobs/slurm.sbatch CONFIG DIR [--set ...]}
out=${2:?usage: sbatch jobs/slurm.sbatch CONFIG DIR [--set ...]}
export PATH="${EBLEAK_VENV:-$PWD/.venv}/bin:$PATH"
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}

srun --kill-on-bad-exit --cpus-per-task="$OMP_NUM_THREADS" \
    python -m ebleak.main "$config" --out "$out" "${@:3}"
status=$?

# 75: it saved its batch and stopped. 138: SIGUSR1 came in a stage that cannot be saved part-way.
if ((status == 75 || status == 138)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
