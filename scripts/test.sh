#!/usr/bin/env bash
# Run pytest in the real and the complex environment, serial and on 2 ranks.
# Usage: scripts/test.sh [--quick] [PYTEST ARGUMENTS]
set -uo pipefail
cd "$(dirname "$0")/.." || exit

time_limit=${SUITE_TIMEOUT:-1200} # seconds for each of the four runs
arguments=("$@")
failed=()
parallel_builds=(real complex)
[[ ${1:-} == --quick ]] && parallel_builds=(real)

# Two processes run at any time, so each gets one thread.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1

# The meshes are tiny, so optimising a form would take longer than all its assemblies.
export XDG_CONFIG_HOME=$PWD/tests/config

# Usage: suite BUILD RANKS. It replaces the shell, so that a signal reaches the whole run.
suite() {
    local venv=$PWD/.venv-$1 launcher=()
    if (($2 == 1)); then
        # Some tests start ranks of their own, which share the cores and so should not spin.
        export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1
    else
        launcher=("$venv/bin/mpiexec" -n "$2")
    fi
    # Each build has its own caches, so that neither waits for a form that the other compiles.
    # The mark that a killed compilation leaves would fail every later run.
    export XDG_CACHE_HOME=$venv/cache NUMBA_CACHE_DIR=$venv/cache/numba PATH=$venv/bin:$PATH
    export MPLCONFIGDIR=$venv/cache/matplotlib
    for source in "$XDG_CACHE_HOME"/fenics/*.c; do
        [[ -e $source.cached ]] || rm -f "$source"
    done
    echo "=== pytest: $1 build, $2 rank(s) ==="
    exec timeout --verbose --kill-after=10 "$time_limit" "${launcher[@]}" \
        "$venv/bin/python" -m pytest -q -p no:cacheprovider --durations=5 --share \
        "${arguments[@]}" </dev/null
}

# Usage: finish PID NAME
finish() {
    wait "$1" || failed+=("$2")
}

log=$(mktemp)
trap 'kill $(jobs -p) 2>/dev/null; rm -f "$log"' EXIT

suite complex 1 >"$log" 2>&1 &
complex_serial=$!
suite real 1 &
finish $! "real, serial"
finish $complex_serial "complex, serial"
cat "$log"

for build in "${parallel_builds[@]}"; do
    suite "$build" 2 &
    finish $! "$build, 2 ranks"
done

if ((${#failed[@]})); then
    printf 'FAILED: %s\n' "${failed[@]}" >&2
    exit 1
fi
echo "All runs passed in $SECONDS s."
