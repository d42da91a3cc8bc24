PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs tutorials test-install test-windows test-lowest benchmark

demo: $(VENV)/installed
	$(BIN)/terrakin demo --whole --out terrakin-demo --overwrite

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports
	$(BIN)/vermin --target=3.9- --violations --no-tips src/terrakin/qgis_plugin

docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs

tutorials: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m tutorial

test-install: $(VENV)/installed-dev
	bash .ci/wheels-check $(BIN)/python
	bash .ci/install-check $(BIN)/python

# The quick tests, on the Windows builds of Python and of every requirement, under Wine.
test-windows: $(VENV)/installed-dev
	bash .ci/windows $(BIN)/python

# The tests, against the oldest version of each dependency that pyproject.toml allows.
test-lowest:
	mkdir -p build
	sed -n 's/.*"\([a-z][a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > build/lowest.txt
	$(PYTHON) -m venv --clear build/lowest
	build/lowest/bin/pip install --quiet --constraint build/lowest.txt --editable '.[dev]'
	NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/cache build/lowest/bin/pytest -n 2 --dist worksteal

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
