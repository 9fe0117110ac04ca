#!/usr/bin/env bash
# Lints and type-checks the Python sources, and runs the example against the daemon. Run from the repository root.
set -euo pipefail

if ! python3 -c 'import ensurepip' 2>/dev/null; then
    as_root=()
    if [ "$(id -u)" -ne 0 ]; then
        as_root=(sudo)
    fi
    "${as_root[@]}" apt-get update
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y python3 python3-venv
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 -m venv "$work/venv"
export PATH="$work/venv/bin:$PATH"
pip install --quiet ./clients/python \
    ruff==0.17.8 mypy==2.5.0 hatchling==1.27.0 types-grpcio types-grpcio-status types-protobuf

mapfile -t sources < <(git ls-files '*.py')
ruff check --no-cache --line-length 120 --select E,F,I,B,UP,ANN,SIM "${sources[@]}"
ruff format --no-cache --line-length 120 --check "${sources[@]}"
mypy --strict --cache-dir "$work/mypy" "${sources[@]}"

cargo test --test e2e -- --ignored python::
