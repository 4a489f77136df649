#!/usr/bin/env bash
# Sets up an environment and runs the demo, which leaves its report in demo/.
source "$(dirname "$0")/environment.sh"
install_torchmsvar ""
torchmsvar demo --out demo "$@"
