#!/usr/bin/env bash
# Run each task of a job as an element of an array:
#
#   sbatch --array=0-$(( $(imagereg run JOB.toml --list | wc -l) - 1 )) inference/slurm-array.sh JOB.toml
#
# Afterwards `imagereg run JOB.toml` finishes whatever is left, and writes the whole tasks.tsv.
#
#SBATCH --job-name=imagereg
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
set -euo pipefail

# exec lets the signal reach imagereg, which then writes its checkpoint.
exec imagereg run "$1" --task "$SLURM_ARRAY_TASK_ID"
