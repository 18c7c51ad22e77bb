#!/usr/bin/env bash
# Propose, simulate on a job array, add, and fit again, until the fit converges.
# With SLURM each round is one array. Without it, the tasks run here.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
tasks=4
mkdir -p results

for round in 1 2 3 4 5 6 7 8; do
    torchvbsl model=custom model.path="$here/model.py" seed=0 run_dir=round_$round \
        simulations=store add='results/*.csv' propose=600
    grep -q '"converged": true' round_$round/summary.json && exit 0

    # A file gets its final name once it is whole, so a task that dies leaves no half row.
    file="results/${round}_\$SLURM_ARRAY_TASK_ID"
    task="python '$here/task.py' round_$round/proposals.csv \$SLURM_ARRAY_TASK_ID $tasks > $file.part && mv $file.part $file.csv"
    if command -v sbatch > /dev/null; then
        # A task that fails only loses its rows. A job that gets no number was refused.
        job=$(sbatch --parsable --wait --array=0-$((tasks - 1)) --wrap "$task") || [ -n "$job" ] || {
            echo "sbatch refused the array of round $round." >&2
            exit 1
        }
    else
        for id in $(seq 0 $((tasks - 1))); do SLURM_ARRAY_TASK_ID=$id bash -c "$task"; done
    fi
done
echo "The fit has not converged after $round rounds." >&2
exit 1
