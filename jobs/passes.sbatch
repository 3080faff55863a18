#!/bin/bash
# All the passes of a manifest:   sbatch jobs/passes.sbatch MAPS.toml PASSES DATA
# This job makes a round with `ebleak refine`. It then submits an array that filters the round's
# skies, and itself again for when that has ended. Once the list is empty, run `ebleak analyse`.
# docs/passes.md lists the EBLEAK_ variables. With Debian's Open MPI, set SLURM_MPI_TYPE=pmix.
#SBATCH --job-name=ebleak-passes
#SBATCH --nodes=1
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
set -euo pipefail
usage="usage: sbatch jobs/passes.sbatch MAPS.toml PASSES DATA"
manifest=${1:?$usage} passes=${2:?$usage} data=${3:?$usage}
script=${EBLEAK_SCRIPT:-jobs/passes.sbatch}
round=${EBLEAK_ROUND:-1}
export PATH="${EBLEAK_VENV:-$PWD/.venv}/bin:$PATH"
export OMP_NUM_THREADS=${EBLEAK_THREADS:-${SLURM_CPUS_PER_TASK:-1}}

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    exec srun --kill-on-bad-exit python "${EBLEAK_DRIVER:-jobs/toast_passes.py}" "$passes" "$data" \
        --task "$SLURM_ARRAY_TASK_ID" --tasks "$SLURM_ARRAY_TASK_COUNT"
fi

# A fault in a pass ends the chain here. The maps of a task that died are only listed again.
srun --kill-on-bad-exit python -m ebleak refine "$manifest" --out "$passes"
count=$(python -c 'import json, sys; print(len(json.load(sys.stdin)))' <"$passes/next.json")
if ((count == 0)); then
    exit 0
fi
if ((round > ${EBLEAK_MAX_ROUNDS:-20})); then
    echo "ebleak: skies are still listed after $((round - 1)) rounds. See the array's logs." >&2
    exit 1
fi

tasks=$((count < ${EBLEAK_TASKS:-100} ? count : ${EBLEAK_TASKS:-100}))
read -ra of_array <<<"${EBLEAK_ARRAY_OPTIONS:-}"
read -ra of_refine <<<"${EBLEAK_REFINE_OPTIONS:-}"
array=$(sbatch --parsable --array="0-$((tasks - 1))" "${of_array[@]}" "$script" "$@")
EBLEAK_ROUND=$((round + 1)) sbatch --dependency="afterany:${array%%;*}" "${of_refine[@]}" "$script" "$@"
