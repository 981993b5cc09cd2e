# Every target sets up what it needs in .venv, so Python 3.11+ and make are enough.
PYTHON ?= python3
BIN := .venv/bin
PYTEST_ARGS ?= -n 2
CUDA ?= cuda13

.PHONY: example test test-slow lint benchmark card clean

example: .venv/library.ready
	$(BIN)/merton-gpu price examples/book.csv

test: .venv/development.ready
	$(BIN)/python -m pytest -m "not slow" $(PYTEST_ARGS)

test-slow: .venv/development.ready
	$(BIN)/python -m pytest -m slow $(PYTEST_ARGS)

lint: .venv/development.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/development.ready
	$(BIN)/python -m benchmarks.speed

# An environment that has CuPy and pytest is used as it is, so this needs no network there.
card:
	@for python in "$(PYTHON)" $(BIN)/python; do \
		if "$$python" -c 'import cupy, numba, pytest' 2>/dev/null; then exec "$$python" -m benchmarks.card $(CARD_ARGS); fi; \
	done; \
	$(MAKE) --no-print-directory .venv/card.ready && exec $(BIN)/python -m benchmarks.card $(CARD_ARGS)

clean:
	rm -rf .venv

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/library.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/development.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test,lint]'
	@touch $@

.venv/card.ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$(CUDA)]' pytest
	@touch $@
