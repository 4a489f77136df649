# Sourced by the other scripts: makes .venv in the checkout, and installs the package with the given extras and pins.
# Every dependency takes its version from the file LOCK, which scripts/lock.sh writes. TORCH chooses the torch release.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# As variables, the constraints also reach the environment in which pip builds the package.
export PIP_CONSTRAINT="${LOCK:-locks/tested.txt}"
export PIP_BUILD_CONSTRAINT="$PIP_CONSTRAINT"

# Compiling every module of every dependency would double the time, so each is compiled when first used.
install_torchmsvar() {
  local venv
  venv=$(realpath -m "${VENV:-.venv}")
  [ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --no-compile "${TORCH:-torch==2.13.0}" --editable ".$1" "${@:2}"
  export PATH="$venv/bin:$PATH"
  unset PYTHONDONTWRITEBYTECODE
}
