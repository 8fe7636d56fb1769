PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long suite lint benchmark evidence pins reference kernels kafka

demo: .venv/installed
	$(BIN)/remstream serve --demo

test: lint kernels kafka
	$(MAKE) suite

test-long: kernels kafka
	$(BIN)/pytest -n 2 --dist loadfile -m long

# The slowest tests are listed, for SLOWEST_FIRST in tests/conftest.py.
# Tests start hundreds of processes, which need bytecode even under PYTHONDONTWRITEBYTECODE.
suite: .venv/installed-dev
	$(BIN)/python -m compileall -q remstream service store workers tests/rigs
	$(BIN)/pytest -n 3 --dist loadfile --durations 20 -m "not long"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/biome lint --error-on-warnings
	$(BIN)/mypy
	$(BIN)/lint-imports

# Compiled once here, and not by every test process at the same time.
kernels: .venv/installed-dev
	$(BIN)/remstream fit tests/cases/plain.csv --formula "~ otp()" --sample 5 --json >/dev/null
	$(BIN)/python -m remstream.engine.likelihood.warmup

# Apache Kafka, Connect and Debezium, for the tests that otherwise skip.
kafka: $(if $(and $(shell command -v java),$(shell command -v mvn)),.venv/kafka)
	@test -d .venv/kafka || echo "Without Java 17 and Maven, the tests on Apache Kafka are skipped."

.venv/kafka: tests/rigs/pom.xml | $(BIN)/uv
	rm -rf $@ $@.new
	mvn --batch-mode --quiet -f $< dependency:copy-dependencies -DoutputDirectory=$(CURDIR)/$@.new
	mv $@.new $@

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
