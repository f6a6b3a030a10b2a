#!/usr/bin/env bash
# Install this checkout into .venv, with the extras named in $1, unless that has been done.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
extras=${1:-}
stamp="$root/.venv/.installed-${extras:-base}"
wanted="$root $(cksum <"$root/pyproject.toml")"
[[ -f $stamp && $(<"$stamp") == "$wanted" ]] && exit 0

if [[ ! -x $root/.venv/bin/pip ]]; then
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "error: scd_dl needs Python 3.11 or newer; name one with PYTHON=..." >&2; exit 1; }
    "$python" -m venv "$root/.venv"
fi
echo "Installing into $root/.venv; the first time, PyTorch makes this a few minutes and about 6 GB." >&2
"$root/.venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}" >&2
echo "$wanted" >"$stamp"
