PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow test-studies test-slurm lint benchmarks-setup

demo: $(VENV)/.has-core
	$(BIN)/python -m dask_rare.examples.demo

test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q dask_rare
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-test-slow
	$(BIN)/python -m compileall -q dask_rare
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow and not study"

test-studies: $(VENV)/.has-test-slow
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m study

test-slurm: $(VENV)/.has-slurm
	$(BIN)/python deploy/slurm/trial.py

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

benchmarks-setup: $(VENV)/.has-benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
