PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long test-versions docs benchmark

demo: $(VENV)/.installed
	$(BIN)/python -m geojax.fit --demo

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -m long

test-versions:
	$(PYTHON) .ci/versions.py

docs: $(VENV)/.installed-test
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# pip would compile on one core, and the packages' own tests too. A file that fails here is compiled on import.
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib geojax || true
	touch $@
