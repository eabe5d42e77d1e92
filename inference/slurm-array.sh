#!/usr/bin/env bash
# Run each task of a job as an element of an array:
#
#   sbatch --array=0-$(( $(imagereg run JOB.toml --list | wc -l) - 1 )) inference/slurm-array.sh JOB.toml
#
# Afterwards `imagereg run JOB.toml` finishes whatever is left.
#
#SBATCH --job-name=imagereg
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Only chains resume, so another method that outlasts --time would otherwise return for ever.
most_restarts=10

out_of_time=false
stop() {
  signalled=true
  kill -TERM "${!:-}" 2>/dev/null || true
}
# USR1 says that time is nearly up. TERM is scancel, or a preemption, which SLURM requeues itself.
trap 'out_of_time=true; stop' USR1
trap stop TERM

# Bash runs a trap only between commands or in `wait`, so the task runs in the background.
imagereg run "$1" --task "$SLURM_ARRAY_TASK_ID" &
signalled=true
while $signalled; do
  signalled=false status=0
  wait $! || status=$?
done

# --requeue only permits this: SLURM does not restart a script because of its exit code.
if $out_of_time && ((status == 143 && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
  scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
