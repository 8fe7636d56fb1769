PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test suite lint benchmark evidence pins reference kernels

demo: .venv/installed
	$(BIN)/remstream serve --demo

test: lint kernels
	$(MAKE) suite

# The slowest tests are listed, for SLOWEST_FIRST in tests/conftest.py.
suite: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile --durations 20

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Compiled once here, and not by every test process at the same time.
kernels: .venv/installed-dev
	$(BIN)/remstream fit tests/cases/plain.csv --formula "~ otp()" --sample 5 --json >/dev/null

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks.engine

evidence: .venv/installed-dev
	$(BIN)/python -m benchmarks.evidence

reference: .venv/installed-dev
	$(BIN)/python -m tests.reference

pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras \
		--no-header --no-annotate pyproject.toml -o constraints.txt

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e ".[dev,dask]"
	touch $@
