#!/usr/bin/env bash
# Install this checkout into .venv, with the extras named in $1, unless that has been done.
# A PyTorch that $PYTHON (by default python3) already has is used, and not installed again.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
extras=${1:-}
venv="$root/.venv"
stamp="$venv/.installed-${extras:-base}"
wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
[[ -f $stamp && $(<"$stamp") == "$wanted" ]] && exit 0

if [[ ! -x $venv/bin/pip ]]; then
    python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        { echo "error: scd_dl needs Python 3.11 or newer; name one with PYTHON=..." >&2; exit 1; }
    "$python" -m venv "$venv"
    find_torch='
from importlib.metadata import distribution
torch = distribution("torch")
assert tuple(map(int, torch.version.split(".")[:2])) >= (2, 11)
print(torch.locate_file(""))'
    if packages=$("$python" -c "$find_torch" 2>/dev/null); then
        echo "Using the PyTorch that is installed in $packages." >&2
        # Unlike --system-site-packages, this also works when that Python is itself a virtual environment.
        echo "$packages" >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/installed-torch.pth"
    fi
fi

constraints="$root/constraints.txt"
install=("$venv/bin/python" -m pip install --quiet --editable "$root${extras:+[$extras]}")
if kept=$("$venv/bin/python" -c 'from importlib.metadata import version; print(version("torch"))' 2>/dev/null); then
    # That build may have been chosen for a GPU, so it stays whatever its version, even if torchvision has a newer one.
    install+=("torch==$kept")
    constraints="$venv/constraints.txt"
    grep -Ev '^(torch|torchaudio|torchvision)==' "$root/constraints.txt" >"$constraints"
    echo "Installing into $venv." >&2
else
    echo "Installing into $venv; the first time, PyTorch makes this a few minutes and about 6 GB." >&2
fi
"${install[@]}" --constraint "$constraints" >&2 || {
    echo "warning: the tested versions could not be installed here, so any supported ones are tried" >&2
    "${install[@]}" >&2
}

# pip cannot see that PyPI's torchaudio is built for another CUDA than a PyTorch that was kept.
if ! "$venv/bin/python" -c 'import torchaudio'; then
    find_build='
import torch
cuda = torch.version.cuda
print(torch.__version__.partition("+")[2] or ("cu" + cuda.replace(".", "") if cuda else "cpu"))'
    build=$("$venv/bin/python" -c "$find_build" 2>/dev/null) ||
        { echo "error: PyTorch itself cannot be loaded; docs/install.md says how to choose a build" >&2; exit 1; }
    echo "error: torchaudio cannot be loaded beside this PyTorch ($build). Install the matching one, and run this again:" >&2
    printf '    %q -m pip install --force-reinstall --no-deps torchaudio --index-url %s\n' \
        "$venv/bin/python" "https://download.pytorch.org/whl/$build" >&2
    exit 1
fi
echo "$wanted" >"$stamp"
