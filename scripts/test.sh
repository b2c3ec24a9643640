#!/usr/bin/env bash
# Set up .venv with the test tools, and run the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[test]"
.venv/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile "$@"
