PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt
EXPERIMENTS := normal_location stable_marginals stable_learning_rates g_and_k_optimizers cell

# A version, which uv finds or downloads, or the path of an interpreter.
LOWEST_PYTHON ?= $(shell sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
HIGHEST_PYTHON ?= 3.15
# Set LOWEST_ENV or HIGHEST_ENV to the folder of an environment to use that one. It keeps what it holds, such
# as a CPU build of torch, and gets the rest. Otherwise a new one is made.
SHORT_SUITE = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(1)/bin/python -m pytest -q
# Arguments: the name, the Python, a given environment or nothing, and uv's resolution.
define check_versions
	$(if $(3),,$(BIN)/uv venv --clear --python $(2) .venv/$(1))
	$(BIN)/uv pip install --quiet --python $(or $(3),.venv/$(1)) --resolution $(4) --editable '.[test]'
	$(BIN)/uv pip freeze --python $(or $(3),.venv/$(1))
	$(call SHORT_SUITE,$(or $(3),.venv/$(1))) @tests/compatibility.txt
endef

SUITE = $(call SHORT_SUITE,.venv) --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run test test-slow lint reproduce benchmark benchmark-quick gpu
.PHONY: compatibility compatibility-lowest compatibility-highest compatibility-spawned

run: .venv/installed
	$(BIN)/torchvbsl 'data.columns=[USD,JPY,EUR]'

test: .venv/installed-dev
	$(SUITE) -m "not slow"

test-slow: .venv/installed-dev
	$(SUITE) -m slow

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

compatibility: compatibility-lowest compatibility-highest compatibility-spawned

compatibility-lowest: $(BIN)/uv
	$(call check_versions,lowest,$(LOWEST_PYTHON),$(LOWEST_ENV),lowest-direct)

compatibility-highest: $(BIN)/uv
	$(call check_versions,highest,$(HIGHEST_PYTHON),$(HIGHEST_ENV),highest)

compatibility-spawned: .venv/installed-dev
	$(call SHORT_SUITE,.venv) -p tests.spawned_workers tests/simulation tests/test_paid_calls.py

$(BIN)/uv:
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) uv

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0 --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	touch $@
