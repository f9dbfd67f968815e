PYTHON ?= python3
BIN := .venv/bin
PORTS := esp32 rp2-rpi_pico_w

.PHONY: setup demo test lint

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/lowtide demo

# MicroPython for WebAssembly has a board's 32-bit words. Without npm, its tests are skipped.
.venv/node_modules: | setup
	! command -v npm >/dev/null || npm install --silent --no-save --prefix .venv \
		@micropython/micropython-webassembly-pyscript@1.28.0-6

test: setup .venv/node_modules
	$(BIN)/pytest --numprocesses auto --dist worksteal

# Each port's stubs replace the standard library's, so they cannot share an environment.
.venv/stubs/%: | setup
	$(BIN)/pip install --quiet --target $@ micropython-$*-stubs

lint: setup $(PORTS:%=.venv/stubs/%)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	for port in $(PORTS); do \
		MYPYPATH=.venv/stubs/$$port $(BIN)/mypy --config-file mypy-firmware.ini \
			--custom-typeshed-dir .venv/stubs/$$port --cache-dir .mypy_cache/$$port || exit 1; \
	done
