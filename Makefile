PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: demo test lint calibrate bench fuzz soak soak-failover soak-debezium

demo: $(READY)
	$(BIN)/sketchd demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

calibrate: .venv/bench
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.calibration.report

bench: .venv/bench
	$(BIN)/python -m benchmarks.throughput

fuzz: $(READY)
	$(BIN)/python -m benchmarks.fuzz

soak: $(READY)
	$(BIN)/python -m benchmarks.soak

soak-failover: $(READY)
	$(BIN)/python -m benchmarks.failover_soak

soak-debezium: $(READY)
	$(BIN)/python -m benchmarks.debezium_soak

$(READY): pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sketchd needs Python 3.11+")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv/bench: $(READY)
	$(BIN)/pip install --quiet --editable '.[bench]'
	touch $@
