# Each target sets up what it needs in .venv, from nothing but Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PACKAGES := cobeam_maths bs_agent cobeam cobeam_base coordinator protocol scenarios
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo docs test test-system lint

# Progress goes to standard error, which is shown only if the command fails.
QUIET := 2>.venv/demo.log || { cat .venv/demo.log >&2; false; }

# Ordinary commands, which work as well wherever cobeam[plots] is installed.
demo: .venv/runtime
	@echo "Three urban cells around one mast (3GPP UMa, 3.5 GHz, 20 MHz), on a fibre backhaul."
	@echo "Each station has 8 antennas and one user, whose rate may fail 10% of the time."
	@$(BIN)/cobeam scenario new --model uma --rings 0 --name "three urban cells (3GPP UMa, 3.5 GHz)" --out results/demo.npz >/dev/null $(QUIET)
	@echo; echo "The paper's method, sca, with a process for each station:"; echo
	@$(BIN)/cobeam run results/demo.npz --utility geometric --link fibre --out results/demo.json $(QUIET)
	@echo; echo "The same beside a hub, a centre, uncoordinated beams (MRT) and one user at a time (TDMA):"; echo
	@$(BIN)/cobeam compare results/demo.npz --utility geometric --link fibre --in-process --algorithms sca,hub,central,mrt,tdma --out results/compare.json $(QUIET)
	@$(BIN)/cobeam report results/compare.json --scenario results/demo.npz --out results/demo.html >/dev/null $(QUIET)
	@echo; echo "Open results/demo.html. Next, check the promised rates on fading channels:"
	@echo "  $(BIN)/cobeam verify results/demo.npz results/demo.json"

docs: .venv/docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open build/site/index.html. Search needs a server, such as: $(BIN)/mkdocs serve"

test: .venv/dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not system"

# The slow tests, and those that need root, Docker, Octave or Chromium, which .ci/run installs.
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
	@$(PYTHON) -m venv .venv

# Compiling once spares every agent process from doing so where Python may not write bytecode.
.venv/runtime: pyproject.toml | $(BIN)/pip
	@echo "Installing cobeam in .venv. This is needed only once."; echo
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[plots]'
	@$(BIN)/python -m compileall -q $(PACKAGES)
	@touch $@

.venv/docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[docs]'
	touch $@

.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@ .venv/runtime .venv/docs
