PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# pip does this for a wheel. Where Python may not write byte code, it halves the start-up.
PRECOMPILE = $(BIN)/python -m compileall -q spanfit cli formats frontends linker_stub passes targets

.PHONY: demo test check bench tools clean

demo: $(VENV)/installed
	@mkdir -p build
	$(BIN)/spanfit asm examples/monitor.asm -o build/monitor.hex --verbose

test: tools $(VENV)/installed-test
	$(MAKE) check

# The checks alone, with what is installed already.
check:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python .ci/typecheck.py
	$(BIN)/pytest -q -n auto

bench: tools $(VENV)/installed-test
	$(BIN)/python -m benchmarks

tools:
	@sh .ci/install-packages $$(sed 's/#.*//' .ci/debian-packages.txt)
	@sh .ci/unpack-sdcc-4.5 build/sdcc-4.5

$(BIN)/python:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || sh .ci/install-packages python3-venv
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@$(PRECOMPILE)
	@touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
	@$(PRECOMPILE)
	@touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) build *.egg-info .mypy_cache .pytest_cache .ruff_cache .hypothesis
