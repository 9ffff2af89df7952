# Sourced by the other scripts: install if need be, then enter the project and its environment.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
bash scripts/install
# The environment's mpirun must win over any other on the machine.
export PATH="${SLQ_VENV:-$PWD/.venv}/bin:$PATH"
