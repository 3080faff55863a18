#!/bin/bash
# Ten days of 794 streams on Perlmutter:   sbatch -A ACCOUNT jobs/perlmutter_large.sbatch [--set ...]
# Submit it in the checkout. It has not been run on Perlmutter.
#SBATCH --job-name=ebleak-large
#SBATCH --constraint=cpu
#SBATCH --qos=regular
#SBATCH --nodes=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# shellcheck source=jobs/perlmutter_env.sh
source jobs/perlmutter_env.sh

# -c counts hardware threads: 64 ranks of 2 cores fill a node.
OMP_NUM_THREADS=2 srun --kill-on-bad-exit --ntasks-per-node=64 -c 4 --cpu-bind=cores \
    python -m ebleak.main configs/large.toml --out "$SCRATCH/ebleak/large" "$@"
status=$?
if ((status == 75 || status == 138)); then # Stopped by the signal; see slurm.sbatch.
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
