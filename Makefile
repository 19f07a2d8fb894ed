# Each target sets up what it needs in .venv, from nothing but Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PACKAGES := beamforming bs_agent cobeam cobeam_base coordinator protocol scenarios
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test test-system lint

demo: .venv/runtime
	$(BIN)/cobeam run --out results/demo.json

test: .venv/dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not system"

# These need root, Docker, Octave and Chromium; .ci/run installs them first.
test-system: .venv/dev
	$(BIN)/pytest -q -m system

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	  "cobeam needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# Compiling once spares every agent process from doing so where Python may not write bytecode.
.venv/runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@ .venv/runtime
