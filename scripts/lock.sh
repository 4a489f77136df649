#!/usr/bin/env bash
# Writes locks/tested.txt from today's releases, and locks/oldest.txt from the lower bounds in pyproject.toml.
# Run it with Python 3.11 on Linux, and keep the result only if .ci/run then passes.
LOCK=/dev/null
source "$(dirname "$0")/environment.sh"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Each release of torch pins its own CUDA libraries, and some pin SymPy.
write_lock() {
  VENV="$scratch/$1" install_torchmsvar "${@:2}" hatchling editables
  {
    echo "# Written by scripts/lock.sh."
    pip freeze --exclude-editable | grep -viE '^(torch|sympy|nvidia-.*|cuda-.*)=='
  } >"locks/$1.txt"
}

mapfile -t oldest < <(grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | grep -vE '^(torch|hatchling|lightgbm)>' | sed 's/>=/==/')
write_lock oldest "[test]" "${oldest[@]}"
write_lock tested "[dev]" "triton==3.7.1" # The release that the CUDA build of torch 2.13.0 requires.
