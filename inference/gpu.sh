#!/usr/bin/env bash
# Run a job on one GPU: inference/gpu.sh JOB.toml
set -euo pipefail

export CUDA_VISIBLE_DEVICES="${CUDA_VISIBLE_DEVICES:-0}"
# JAX otherwise claims most of the card at once, which a shared machine cannot spare.
export XLA_PYTHON_CLIENT_PREALLOCATE=false
exec imagereg run "$1" --device gpu
