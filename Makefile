PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install

.PHONY: demo test test-all lint docs docs-outputs benchmark test-lowest test-install

demo: $(VENV)/.has-base
	$(BIN)/smpc compare mass-spring-damper --methods spectral boole tree exact --plot demo.png

# One BLAS thread for each test process, or they fight over the cores.
test: $(VENV)/.has-test $(VENV)/.has-dask
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/.has-test $(VENV)/.has-dask
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site goes to build/docs. Its gallery runs every demo, and each leaves its picture behind.
docs: $(VENV)/.has-docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	rm -f simulations/demos/*.png

docs-outputs: $(VENV)/.has-docs
	MPLBACKEND=agg $(BIN)/python docs/outputs.py

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m simulations.benchmarks.steps
	$(BIN)/python -m simulations.benchmarks.scale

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
	done
