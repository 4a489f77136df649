# Sourced by the other scripts: makes .venv in the checkout, and installs the package with the given extras and pins.
# TORCH chooses the torch release, which by default is the one that the tests have passed on.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Compiling every module of every dependency would double the time, so each is compiled when first used.
install_torchmsvar() {
  local venv
  venv=$(realpath -m "${VENV:-.venv}")
  [ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
  "$venv/bin/python" -m pip install --quiet --no-compile "${TORCH:-torch==2.13.0}" --editable ".$1" "${@:2}"
  export PATH="$venv/bin:$PATH"
  unset PYTHONDONTWRITEBYTECODE
}
