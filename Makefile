PYTHON ?= python3
BIN := .venv/bin
# The test processes already fill the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8

.PHONY: demo test test-slow lint bench

demo: .venv/plot.installed
	$(BIN)/python examples/demo.py

test: .venv/test.installed
	$(PYTEST) -m "not slow"

test-slow: .venv/test.installed .venv/pyrtc.installed
	$(PYTEST) -m slow

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed
	$(BIN)/python -m pytest bench --benchmark-columns=median,iqr,rounds

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
