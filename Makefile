PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXAMPLES ?= 1000
SEED ?= 0
INSTALL ?= $(BIN)/python -m pip install

.PHONY: demo test test-all lint docs docs-outputs benchmark test-lowest test-install test-cortex-m4 test-properties

demo: $(VENV)/.has-base
	MPLBACKEND=agg $(BIN)/python simulations/demos/about_smpc.py
	@echo saved demo.png

# One BLAS thread for each test process, or they fight over the cores. The quick run has half the
# random cases, and spares the C compiler its optimiser.
test: $(VENV)/.has-test $(VENV)/.has-dask
	OPENBLAS_NUM_THREADS=1 SMPC_EXAMPLES=48 CFLAGS=-O0 \
		$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/.has-test $(VENV)/.has-dask
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-properties: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 SMPC_EXAMPLES=$(EXAMPLES) SMPC_SEED=$(SEED) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal \
		tests/controllers/test_properties.py tests/controllers/test_twins.py \
		tests/controllers/test_changes_in_mid_run.py tests/planning/test_random_maps.py \
		tests/controllers/test_carried_risk.py tests/planning/test_nonlinear_certificates.py \
		tests/planning/test_switches.py

# The C sources need a controller's sizes, so clang-tidy reads three exports.
lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror smpc/export/c/*.[ch] tests/export/cortex_m4/*.c
	rm -rf build/c
	$(BIN)/smpc export afti-f16 build/c/tube --name smpc --controller tube --precision single
	$(BIN)/smpc export afti-f16 build/c/adaptive --name smpc --controller adaptive
	$(BIN)/smpc export afti-f16 build/c/receding --name smpc
	cp smpc/export/c/smpc_for_python.c build/c/adaptive
	$(BIN)/clang-tidy --quiet build/c/*/*.c -- -std=c99 -DSMPC_SELF_TEST

# The site goes to build/docs. Its gallery runs every demo, and each leaves its picture behind.
docs: $(VENV)/.has-docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning $(SPHINXOPTS) docs build/docs
	rm -f simulations/demos/*.png

docs-outputs: $(VENV)/.has-docs
	MPLBACKEND=agg $(BIN)/python docs/outputs.py
	cd docs/images && MPLBACKEND=agg $(CURDIR)/$(BIN)/python ../../simulations/demos/about_smpc.py

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m docs.tables

test-cortex-m4: $(VENV)/.has-base
	tests/export/cortex_m4/run $(BIN)/smpc

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable ".[$*]"
	touch $@

test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(PYTHON) -m venv $(VENV)-lowest
	$(BIN)/uv pip install --quiet --python $(VENV)-lowest --resolution lowest-direct --editable ".[test,dask]"
	OPENBLAS_NUM_THREADS=1 $(VENV)-lowest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-install: | $(BIN)/python
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir "$$scratch" .; \
	cd "$$scratch"; \
	for source in *.whl "git+file://$(CURDIR)"; do \
		$(PYTHON) -m venv --clear new; \
		new/bin/python -m pip install --quiet "$$source"; \
		new/bin/smpc compare mass-spring-damper; \
		new/bin/smpc export mass-spring-damper c --name example; \
		cc -std=c99 -DEXAMPLE_SELF_TEST c/*.c -lm -o self_test; ./self_test; \
	done
