#!/usr/bin/env bash
# Sets up an environment and runs the tests. Arguments go to pytest: `-m slow` runs those that are left out.
source "$(dirname "$0")/environment.sh"
install_torchmsvar "[dev]"
pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow" "$@"
