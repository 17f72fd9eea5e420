# Each target sets up .venv first, and needs only Python 3.11 or later.
# `make demo` installs just what the product needs; the others add the extras and the development tools.
# An editable install has no bytecode, so it is compiled here: where Python may not cache it, every command would pay.
PYTHON ?= python3
PIP_FLAGS ?=
BIN := .venv/bin
INSTALLED := .venv/.installed
READY := .venv/.ready

.PHONY: demo test lint lowest setup

demo: $(INSTALLED)
	$(BIN)/pulsevax analyze measles --plot demo.png

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/import_cycles.py

lowest: $(READY)
	$(BIN)/python .ci/lowest_versions.py

setup: $(READY)

$(BIN)/pip:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable .
	$(BIN)/python -m compileall -q src
	touch $@

$(READY): pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[dev]"
	$(BIN)/python -m compileall -q src
	touch $@ $(INSTALLED)
