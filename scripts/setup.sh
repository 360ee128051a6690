#!/bin/sh
# Makes .venv and installs fracfem with the given extras at the tested versions, or says what is
# missing. PYTHON chooses the interpreter.
set -eu
cd "$(dirname "$0")/.."
extras=${1:-dolfinx,dev}

missing() {
    echo "setup: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        is_recent "$PYTHON" || missing "PYTHON=$PYTHON is not a Python of 3.12 or newer."
        echo "$PYTHON"
        return
    fi
    for candidate in python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python \
        "$(uv python find --system '>=3.12' 2>/dev/null)"; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    missing "found no Python of 3.12 or newer. Install one (with pyenv, uv or the system's" \
        "packages), or name it: make setup PYTHON=/path/to/python"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    missing "the DOLFINx wheel is for Linux x86-64, and this is $(uname -sm)." \
        "docs/clusters.md shows how to install with conda."

if [ -e .venv ]; then
    python=.venv/bin/python
    is_recent $python || missing ".venv has no Python of 3.12 or newer: remove it and try again."
else
    python=$(find_python)
fi

# DOLFINx compiles each form into a Python extension, with the compiler that built Python.
compiler=${CC:-$("$python" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null ||
    missing "the C compiler ${compiler%% *} is missing. Install it (on Debian or Ubuntu:" \
        "apt-get install gcc libc6-dev), or name another in CC."
headers=$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
echo '#include <Python.h>' | $compiler -I"$headers" -E - >/dev/null 2>&1 ||
    missing "the C headers of $python are missing. On Debian or Ubuntu:" \
        "apt-get install python3-dev libc6-dev"

if [ ! -e .venv ]; then
    "$python" -c 'import ensurepip' 2>/dev/null ||
        missing "$python cannot make environments. On Debian or Ubuntu: apt-get install python3-venv"
    "$python" -m venv .venv
fi

echo "Installing fracfem[$extras] into .venv"
set -- --quiet --constraint constraints.txt --editable ".[$extras]"
if uv --version >/dev/null 2>&1; then
    uv pip install --python .venv/bin/python --compile-bytecode "$@"
else
    .venv/bin/python -m pip install --compile "$@"
fi
.venv/bin/python -m compileall -q fracfem/ fracfem/forms/ fracfem/problems/ fracfem/drivers/
.venv/bin/python -c 'import fracfem'
