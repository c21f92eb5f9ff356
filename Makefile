# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
# These tests start no process and wait for no clock.
PURE := tests/config tests/dpc tests/loop tests/report/test_scores.py tests/report/test_plots.py

# There are more workers than cores, since many tests wait for a process or a time-out.
PYTEST := $(BIN)/pytest -q -n 4 --dist worksteal
# The tests start hundreds of processes. Without cached bytecode, each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test sweeps scenarios quick test-service test-lowest lint bench soak hil

demo: .venv/.base
	$(BIN)/wdpc demo

test: lint
	$(PYTEST) -m "not rest_of_sweep"

# Where a test repeats one check on many rigs or faults, `test` takes a sample, and this runs the rest.
sweeps: .venv/.test
	$(PYTEST) -m rest_of_sweep

# The tests run some of the built-in scenarios on each shipped rig. This runs all of them, on the templates too.
scenarios: .venv/.base
	for rig in config/*.toml config/rigs/*.toml; do echo $$rig; $(BIN)/wdpc test $$rig || exit; done

# This lints, and runs only the pure tests.
quick: lint
	$(PYTEST) -m "not rest_of_sweep" $(PURE)

# This tries the service under a real systemd, in QEMU. It needs root, so CI does not run it.
test-service: .venv/.test
	$(BIN)/python -m tests.service.boot

# This runs the tests on the oldest library versions that pyproject.toml allows.
# To run only some of them: make test-lowest ONLY=tests/dpc
LOWEST ?= .venv/lowest
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/bounds.txt --editable '.[test]'
	$(PYTEST:$(BIN)/%=$(LOWEST)/bin/%) -m "not rest_of_sweep" $(ONLY)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# This runs the benchmarks. To run only some of them: make bench ONLY="step growth"
bench: .venv/.bench .venv/.test
	$(BIN)/python -m benchmarks $(ONLY)

# This runs the long benchmarks: a week of cycles, kills, twenty rigs, and the sweeps behind the rig preset's rules.
soak: .venv/.bench .venv/.test
	$(BIN)/python -m benchmarks soak

hil: .venv/.base
	@test -n "$(RIG)" || { echo "Name the rig: make hil RIG=path/to/rig.toml" >&2; exit 2; }
	$(BIN)/wdpc hil "$(RIG)" $(FLAGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; this takes a minute the first time."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/.base
