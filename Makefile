PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt
EXPERIMENTS := normal_location stable_marginals stable_learning_rates g_and_k_optimizers cell

.PHONY: run test lint reproduce benchmark benchmark-quick gpu

run: .venv/installed
	$(BIN)/torchvbsl 'data.columns=[USD,JPY,EUR]'

test: .venv/installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reproduce: .venv/installed
	status=0; for name in $(EXPERIMENTS); do $(BIN)/torchvbsl -m experiment=$$name $(OVERRIDES) || status=1; done; exit $$status

benchmark: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/overhead.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/peers/run.py

benchmark-quick: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/overhead.py
	$(BIN)/python benchmarks/peers/run.py --quick

gpu: .venv/installed-dev
	$(BIN)/python -m pytest -q -m gpu
	$(BIN)/python benchmarks/gpu.py

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0 --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	touch $@
