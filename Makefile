PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test benchmarks lint

# The viewer serves until Ctrl-C, so only a terminal gets it.
demo: .venv/installed
	$(BIN)/wingtrace demo
	@if [ -t 0 ] && [ -t 1 ]; then $(BIN)/wingtrace view demo; else echo "See it with: $(BIN)/wingtrace view demo"; fi

# Many tests start Python anew, which is slow unless it may keep its bytecode.
test: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses 2 --dist loadfile

benchmarks: .venv/installed-dev
	$(BIN)/python benchmarks/everything.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/installed
