#!/usr/bin/env bash
# Make or update .venv-BUILD, with this checkout and one of its extras installed.
# Usage: scripts/environment.sh real|complex EXTRA
set -euo pipefail
cd "$(dirname "$0")/.."

build=$1
extra=$2
venv=.venv-$build

fail() {
    printf '%s\n' "error: $1" "${@:2}" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    if [[ -n ${PYTHON:-} ]]; then
        is_recent "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.12 or newer."
        echo "$PYTHON"
        return
    fi
    local candidate pyenv_root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo ~/.pyenv)}
    for candidate in python3.{12,13,14} python3 "$pyenv_root"/versions/3.*/bin/python; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    fail "the DOLFINx wheels need Python 3.12 or newer, and none was found." \
        "Install one (apt install python3.12 python3.12-venv python3.12-dev, or" \
        "pyenv install 3.12), or name it: make PYTHON=/path/to/python ..."
}

# FFCx compiles every form as a Python extension.
check_compiler() {
    local compiler=${CC:-cc} headers
    command -v "${compiler%% *}" >/dev/null ||
        fail "DOLFINx needs a C compiler, and '$compiler' was not found." \
            "Install one: apt install build-essential, or dnf install gcc."
    headers=$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    [[ -f $headers/Python.h ]] ||
        fail "DOLFINx needs Python's C headers, which are not in $headers." \
            "Install them: apt install $(package_name "$1")-dev, or dnf install python3-devel."
}

package_name() {
    "$1" -c 'import sys; print("python%d.%d" % sys.version_info[:2])'
}

check_gmsh() {
    local output
    output=$("$venv/bin/python" -c 'import gmsh' 2>&1) ||
        fail "gmsh cannot load a system library: ${output##*$'\n'}" \
            "On Debian or Ubuntu: apt install $(xargs <scripts/gmsh-debian-packages.txt)"
}

if [[ -x $venv/bin/pip ]] && is_recent "$venv/bin/python"; then
    check_compiler "$venv/bin/python"
else
    python=$(find_python)
    "$python" -c 'import ensurepip, venv' 2>/dev/null ||
        fail "$python cannot make virtual environments." \
            "Install its venv module: apt install $(package_name "$python")-venv."
    check_compiler "$python"
    echo "Making $venv with $("$python" --version)"
    "$python" -m venv --clear "$venv"
fi

# A copy of pyproject.toml records what a finished installation was made from.
installed=$venv/installed-$extra.toml
if ! cmp -s pyproject.toml "$installed"; then
    echo "Installing .[$build,$extra] into $venv"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
        -e ".[$build,$extra]"
    cp pyproject.toml "$installed"
fi
check_gmsh
