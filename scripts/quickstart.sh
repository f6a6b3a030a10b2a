#!/usr/bin/env bash
# Install if need be, then run `scd-dl demo` with the arguments given.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
exec "$root/.venv/bin/scd-dl" demo "$@"
