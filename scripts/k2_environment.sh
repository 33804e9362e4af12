#!/usr/bin/env bash
# Makes .venv-k2, in which the k2 engine is tested. Needs Python 3.11 on x86-64 Linux.
# The one k2 on pip's index was built for torch 1.13.1, so it cannot share the main environment.
set -euo pipefail
cd "$(dirname "$0")/.."

"${PYTHON:-python3}" -m venv .venv-k2
pip=(.venv-k2/bin/python -m pip install --quiet)
"${pip[@]}" torch==1.13.1 'numpy<2' graphviz numba scipy kaldifst kaldialign soundfile \
    'safetensors<0.5' threadpoolctl rich anyascii pydantic lazy-loader pytest hypothesis
# The hash picks the wheel for Python 3.11; pip would take that for 3.9.
echo 'k2==1.23.4 --hash=sha256:5b5f709b12b9cd092b583984d0b7d940c9f898101259c998d68d1f4adefa48d4' \
    > .venv-k2/k2.txt
"${pip[@]}" --no-deps -r .venv-k2/k2.txt
.venv-k2/bin/python -c 'import k2'
touch .venv-k2/installed
