# Sourced by the other scripts. Sets $root and $python, and puts what they need into .venv on first use.
# A script that needs less than the test tools sets $extras first.
root=$(cd "$(dirname "$0")/.." && pwd)
python="$root/.venv/bin/python"
extras=${extras:-test}
wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)

if [ ! -x "$python" ] || [ "$(cat "$root/.venv/root" 2>/dev/null)" != "$root" ]; then
    base=
    for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            base=$candidate
            break
        fi
    done
    if [ -z "$base" ]; then
        echo "simstudy needs Python 3.11 or later. Set PYTHON to its path." >&2
        exit 1
    fi
    echo "Making an environment in .venv; this happens once." >&2
    "$base" -m venv --clear "$root/.venv" >&2
    echo "$root" >"$root/.venv/root"
fi

install() {
    cd "$root"
    (while sleep 2 && kill -0 $$ 2>/dev/null; do printf .; done) &
    trap "kill $! 2>/dev/null; echo" EXIT
    # uv does not read pip's settings, so it may fail where pip works.
    if ! { command -v uv >/dev/null && uv pip install -q --python "$python" -c constraints.txt -e ".[$extras]"; }; then
        "$python" -m pip install -q --disable-pip-version-check --no-compile -c constraints.txt -e ".[$extras]"
    fi
    # Python keeps the bytecode of what it imports, unless this is set; every start would then compile the libraries.
    if [ -n "${PYTHONDONTWRITEBYTECODE:-}" ]; then
        "$python" -m compileall -qq -j 0 -x '/site-packages/.*/tests/' .venv/lib simstudy || true
    fi
}

if ! grep -qsxF "$wanted" "$root/.venv/has-test" "$root/.venv/has-$extras"; then
    printf 'Installing simstudy[%s] and its libraries' "$extras" >&2
    (install) >&2
    echo "$wanted" >"$root/.venv/has-$extras"
fi
