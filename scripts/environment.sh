# Sourced by the other scripts. Sets $root and $python, and makes .venv on first use.
root=$(cd "$(dirname "$0")/.." && pwd)
python="$root/.venv/bin/python"
stamp=$({ echo "$root"; cat "$root/pyproject.toml" "$root/constraints.txt"; } | cksum)

if [ ! -x "$python" ] || [ "$(cat "$root/.venv/stamp" 2>/dev/null)" != "$stamp" ]; then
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
    echo "Installing simstudy into .venv; this happens once." >&2
    "$base" -m venv --clear "$root/.venv" >&2
    (cd "$root" && "$python" -m pip install -q --disable-pip-version-check -c constraints.txt -e ".[test]" >&2)
    echo "$stamp" >"$root/.venv/stamp"
fi
