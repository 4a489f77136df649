#!/usr/bin/env bash
# Runs the tests in .venv-oldest/, on the lower bound of every dependency in pyproject.toml. Arguments go to pytest.
# TORCH chooses another torch release than the oldest, whose default build is a download of several GB.
export TORCH="${TORCH:-torch==2.6.*}" VENV="${VENV:-.venv-oldest}" LOCK=locks/oldest.txt
source "$(dirname "$0")/environment.sh"
install_torchmsvar "[test]"
pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
