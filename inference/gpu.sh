#!/usr/bin/env bash
# Run a job on one GPU: inference/gpu.sh JOB.toml
set -euo pipefail

export CUDA_VISIBLE_DEVICES="${CUDA_VISIBLE_DEVICES:-0}"
exec imagereg run "$1" --device gpu
