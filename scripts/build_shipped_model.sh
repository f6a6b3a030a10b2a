#!/usr/bin/env bash
# Rebuild checkpoints/fusion from every subject of the cohort CSV given.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cohort=${1:?usage: build_shipped_model.sh COHORT.csv}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$root/.venv/bin/scd-dl" fit --config fusion --data.cohort "$cohort" \
    --data.val_fraction 0 --data.test_fraction 0 --out "$scratch"
"$root/.venv/bin/scd-dl" export "$scratch/checkpoints/fusion/version_0/last.ckpt" "$scratch/export"
mkdir -p "$root/checkpoints/fusion"
mv "$scratch"/export/model.* "$root/checkpoints/fusion/"
