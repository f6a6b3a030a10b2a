#!/usr/bin/env bash
# Install if need be, then run lint, types, the manual's build and the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh dev
export PATH="$PWD/.venv/bin:$PATH"
ruff check .
ruff format --check .
# mypy uses one core, so it runs beside the rest.
mypy &
types=$!
mkdocs build --strict
pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
wait $types
