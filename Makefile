PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
PINNED := --quiet --constraint constraints.txt

# The tests start Python hundreds of times, and it must not compile the same files each time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test campaign compat interop docs soak soak-memory lint env bench schemas picture devices alarms recording constraints deb try-deb clean

demo: $(READY)
	$(BIN)/dergate demo $(ARGS)

test: $(READY)
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

compat: $(READY)
	$(BIN)/pytest -q -n 2 compat $(ARGS)

interop: $(READY) build/interop/dertwin/.installed build/interop/grid/.installed
	$(BIN)/pytest -q -s interop $(ARGS)

build/interop/%/.installed: interop/%.txt
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

# Never with --quiet, which hides the warnings that --strict counts.
docs: $(READY)
	$(BIN)/mkdocs build --strict

campaign: $(READY)
	$(BIN)/python -m benchmarks.campaign $(ARGS)

FAULTS ?= 1000
CABINETS ?= 6
SOAK_S ?= 1800
SEED ?= 1
soak: $(READY)
	FAULTS=$(FAULTS) CABINETS=$(CABINETS) SEED=$(SEED) $(BIN)/pytest -s tests/faults -k soak

soak-memory: $(READY)
	SOAK_S=$(SOAK_S) SEED=$(SEED) $(BIN)/pytest -s --timeout 0 tests/faults -k "memory or fuzz"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

env: $(READY)

bench: $(READY)
	$(BIN)/python -m benchmarks.cabinet
	$(BIN)/python -m benchmarks.replay_day
	$(BIN)/python -m benchmarks.report_speed
	$(BIN)/python -m benchmarks.ffr_latency
	$(BIN)/python -m benchmarks.prequalify_suite
	$(BIN)/python -m benchmarks.command_latency
	$(BIN)/python -m benchmarks.pool_methods
	$(BIN)/python -m benchmarks.page_queries
	$(BIN)/python -m benchmarks.pool_fleet
	$(BIN)/python -m benchmarks.droop_latency $(TRACE)

schemas: $(READY)
	$(BIN)/python -m gateway.flexframe.schemas docs

picture: $(READY)
	$(BIN)/python -m benchmarks.picture docs/images/demo.svg
	$(BIN)/python -m tests.aggregator.page_picture docs/images/pool.png
	$(BIN)/dergate prequalify config/battery.toml --simulate --out build/picture
	chromium --headless --no-sandbox --hide-scrollbars --window-size=1100,1000 \
		--screenshot=docs/images/report.png build/picture/report.html

devices: $(READY)
	$(BIN)/python -m gateway.config.device_table > docs/reference/devices.md

alarms: $(READY)
	$(BIN)/python -m gateway.local_api.alarm_page > docs/operate/alarms.md

recording: $(READY)
	$(BIN)/python -m benchmarks.trip_recording > config/recordings/trip.csv

constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/pip freeze --exclude-editable > constraints.txt

deb: $(READY)
	systemd/build-deb $(BIN)/python $(or $(ARCH),amd64 arm64)

try-deb: $(READY)
	systemd/build-deb $(BIN)/python $$(dpkg --print-architecture)
	systemd/try-deb $(or $(SUITE),bookworm trixie)

clean:
	rm -rf .venv build dist

# uv is several times quicker, but only pip knows of a mirror that is named in pip's settings.
$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dergate needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --disable-pip-version-check $(PINNED) uv
	$(BIN)/uv pip install --python $(BIN)/python --compile-bytecode $(PINNED) --editable ".[dev]" || \
		$(BIN)/pip install --disable-pip-version-check $(PINNED) --editable ".[dev]"
	touch $@
