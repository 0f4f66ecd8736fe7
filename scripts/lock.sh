#!/usr/bin/env bash
# Rewrite requirements/ from pyproject.toml. Arguments go to `uv pip compile`.
set -euo pipefail
cd "$(dirname "$0")/.."

options=("$@")

lock() {
    local name=$1
    shift
    uv pip compile --quiet --no-header --no-annotate --no-python-downloads --only-binary :all: \
        --python-version 3.12 --python-platform x86_64-manylinux_2_34 \
        --output-file "requirements/$name.txt" "$@" "${options[@]}"
}

# Locks that share an environment must agree, so each is constrained by those before it.
lock real pyproject.toml --extra real
lock complex pyproject.toml --extra complex -c requirements/real.txt
lock dev --group dev -c requirements/real.txt
lock lab --group lab -c requirements/real.txt -c requirements/dev.txt
lock peers --group peers
