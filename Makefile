PYTHON ?= python3
BIN := .venv/bin
TRITON_INTERPRET ?= 1

.PHONY: run test test-slow test-all test-release test-docs test-kernels test-k2 test-wheel test-platforms test-locale \
	gpu-report test-gpu-report lint docs

run: .venv/installed
	$(BIN)/python train.py +experiment=synthetic

# A thread per process: more would spin against each other.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest
IN_PARALLEL := --numprocesses 2 --dist loadfile

test: .venv/installed-dev
	$(PYTEST) $(IN_PARALLEL) -m 'not slow and not slowest' \
		$(addprefix --ignore tests/,compatibility docs kernels)

# Those that train many models, or train on real corpora.
test-slow: .venv/installed-dev
	$(PYTEST) $(IN_PARALLEL) -m 'slow and not slowest'

# With the slowest tests too: the matrix of faults, launchers and devices, the first release, and
# the longer notebooks and examples.
test-all: test test-slow test-release test-docs test-gpu-report
	$(PYTEST) $(IN_PARALLEL) -m slowest

# The two promises, against the released commit.
test-release: .venv/installed-dev
	$(PYTEST) -m 'not slowest' tests/compatibility

# The tutorial's commands, the examples, the notebooks and the doctests.
test-docs: .venv/installed-dev
	$(PYTEST) -m 'not slowest' tests/docs

# The fused kernels, in Triton's interpreter and its compiler. TRITON_INTERPRET=0 uses your GPU.
test-kernels: .venv/installed-dev
	TRITON_INTERPRET=$(TRITON_INTERPRET) $(PYTEST) tests/kernels

# Tests and times the kernels and two trainings on your GPU, and writes a table in runs/.
gpu-report: .venv/installed-dev
	$(BIN)/python scripts/gpu_report.py

test-gpu-report: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python scripts/gpu_report.py --simulated

# The tests of engines, against real k2. They train their model of real speech with .venv.
test-k2: .venv/installed .venv-k2/installed
	.venv-k2/bin/python -m pytest tests/fsa

test-wheel: .venv/installed
	.ci/check-wheel

# The dependencies have wheels for Windows, and for macOS and Linux on ARM.
test-platforms: .venv/installed-dev
	.ci/check-platforms

# The readers, where files are not opened as UTF-8 by default, as on Windows.
test-locale: .venv/installed-dev
	.ci/check-locale

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[espeak]'
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[dev,torchaudio]'
	$(BIN)/python -m pip install --no-deps resemblyzer==0.1.4
	touch .venv/installed $@

.venv-k2/installed: scripts/k2_environment.sh
	PYTHON=$(PYTHON) $<
