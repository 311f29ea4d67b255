PYTHON ?= python3
BIN := .venv/bin
# The tests start many processes, which share the bytecode of just the modules that they use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test types loops benchmark

demo: .venv/installed
	$(BIN)/python -m symreach demo

quick: .venv/installed-test
	$(BIN)/ruff check .
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) -j2 types loops
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

types: .venv/installed-test
	$(BIN)/mypy

loops: .venv/installed-test
	$(BIN)/python tests/compile_loops.py

benchmark: .venv/installed-benchmark
	for name in startup paper compile reach engineering stiff kinks switching requirements invariants estimation tables compiled sets limits soundness; do $(BIN)/python -m benchmarks.$$name || missed=1; done; \
	exit $${missed:-0}

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
