#!/usr/bin/env bash
# Set up .venv with the test tools, and run the tests. Arguments go to pytest.
# With --oldest first, use .venv-oldest and the lowest versions that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."

venv=.venv
wanted=(--editable ".[test]")
if [ "${1:-}" = --oldest ]; then
    shift
    venv=.venv-oldest
    wanted+=($(sed -nE 's/^( +|dask = \[)"([^"]+)>=([0-9.]+)".*/\2==\3/p' pyproject.toml))
fi

[ -x $venv/bin/python ] || "${PYTHON:-python3}" -m venv $venv
$venv/bin/python -m pip install --quiet --disable-pip-version-check "${wanted[@]}"
$venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
