# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL_WITH ?= $(BIN)/python -m pip install --quiet

.PHONY: demo test test-slow test-all lowest newest lint docs bench

demo: .venv/.has-base
	$(BIN)/invgd demo

# The tests run side by side, so threads within BLAS would only compete.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv/.has-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.has-dev
	$(PYTEST) -m slow

test-all: .venv/.has-dev
	$(PYTEST)

# A slice of the tests on other versions of the dependencies. TESTS=. runs them all.
lowest newest: .venv/.has-dev
	.ci/versions $@ $(TESTS)

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.has-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# Rewrites the tables and pictures in docs/. Run it on an idle machine.
bench: .venv/.has-bench
	for part in speed quality priors specialists inverse_problems choice cost stating error_bars captured instruments harm blind large gallery; do $(BIN)/python benchmarks/$$part.py || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-base: pyproject.toml | $(BIN)/python
	$(INSTALL_WITH) -e .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(INSTALL_WITH) -e ".[$*]"
	touch $@
