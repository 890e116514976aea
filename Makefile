PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint docs

setup: .venv/dev

# The demo needs the library alone, so it does not wait for the development tools.
.venv/library: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/dev: .venv/library
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

demo: .venv/library
	$(BIN)/python -m experiments.demo

test: setup
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: setup
	$(BIN)/mkdocs build --strict --quiet
