PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
WORKERS ?= auto
PYTEST := $(BIN)/python -m pytest --quiet --durations 10 \
	--numprocesses $(WORKERS) --maxprocesses 4 --dist loadgroup

# The install compiles nothing, so Python must keep what it compiles: tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

# What depends most on the version of JAX, and one fit from end to end.
QUICK := tests/runtime tests/core/test_linalg.py tests/core/test_solver.py \
	tests/montecarlo/test_engine.py tests/fitting/test_storage.py

.PHONY: accelerators setup demo test test-slow quick lint docs

setup: $(VENV)/dev

# The demo needs the library alone, so it does not wait for the development tools.
$(VENV)/library: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/test $(VENV)/dev: $(VENV)/%: $(VENV)/library
	$(INSTALL) ".[$*]"
	touch $@

demo: $(VENV)/library
	$(BIN)/python -m experiments.demo

test: setup
	$(PYTEST) -m "not slow" $(TESTS)

# The experiments, the notebooks, the manual's examples, and tests that compile large programs.
test-slow: setup
	$(PYTEST) -m slow $(TESTS)

quick: $(VENV)/test
	$(PYTEST) $(QUICK)

lint: setup
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/api.py

docs: setup
	$(BIN)/mkdocs build --strict

# Compiles for a GPU and a TPU, in an environment of its own. FLAGS=--help lists the choices.
accelerators: $(VENV)/library
	$(BIN)/python -m experiments.accelerators $(FLAGS)
