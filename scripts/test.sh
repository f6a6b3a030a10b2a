#!/usr/bin/env bash
# Install if need be, then run lint, types and tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh dev
export PATH="$PWD/.venv/bin:$PATH"
ruff check .
ruff format --check .
mypy
pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
