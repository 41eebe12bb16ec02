# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all lint bench generated refusals

demo: $(VENV)/.has-core
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

# The rest of the tests, which take longer or need other compilers and hosts.
test-all: $(VENV)/.has-test
	$(PYTEST) -m slow

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(SECTIONS)

generated: $(VENV)/.has-test
	$(BIN)/python scripts/regenerate.py
	$(BIN)/python scripts/reference.py

refusals: $(VENV)/.has-test
	$(BIN)/python scripts/refusals.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
