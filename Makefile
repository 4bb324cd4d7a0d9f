# Each target sets up what it needs in VENV, with any Python from 3.11 on.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-studies notebooks docs lint benchmarks validation

demo: $(VENV)/.package
	$(BIN)/countzoo demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m 'not slow'

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m 'slow and not study'

test-studies: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile -m study

docs: $(VENV)/.docs
	$(BIN)/python -m docs.build

notebooks: $(VENV)/.test
	$(BIN)/pytest -n auto tests/notebooks.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks validation: $(VENV)/.test
	$(BIN)/python -m $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "countzoo needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
