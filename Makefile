PYTHON ?= python3
BIN := .venv/bin
# Every worker would compile NumPy afresh without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-slow lint docs bench soak
BENCH := .cache/bench
JOBS ?= auto
PYTEST := $(BIN)/python -m pytest --numprocesses=$(JOBS) --maxprocesses=8 --dist=worksteal
# `make test-all TIER=rest` runs only what `make test` leaves out.
TIER := all

demo: .venv/.product
	$(BIN)/wetlands-transfer demo $(if $(IMAGE),"$$IMAGE")

test: .venv/.test
	$(PYTEST) --tier=quick

test-all: .venv/.test-all
	$(PYTEST) --tier=$(TIER)

test-slow: .venv/.test-all
	$(BIN)/python -m pytest -m slow

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

soak: .venv/.product
	$(BIN)/python benchmarks/soak.py

bench: $(BENCH)/.ready
	$(BENCH)/bin/python benchmarks/run.py

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform darwin
	$(BIN)/mypy --platform win32

.venv/.product: pyproject.toml hatch_build.py $(wildcard native/*)
	test -x $(BIN)/uv || { $(PYTHON) -m venv .venv && $(BIN)/python -m pip install --quiet uv; }
	$(BIN)/uv pip install --quiet --python $(BIN)/python --reinstall-package wetlands-transfer --editable .
	touch $@

.venv/.docs .venv/.lint .venv/.test: .venv/.%: .venv/.product
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[conda,cluster]" --group $*
	touch $@

# PyTorch comes through pip, whose configuration is where people point at a CPU build.
.venv/.test-all: .venv/.test
	$(BIN)/uv pip install --quiet --python $(BIN)/python --group test-all
	$(BIN)/python -m pip install --quiet --no-compile "torch>=2.3,<=2.13.0"
	touch $@

$(BENCH)/.ready: .venv/.product
	test -x $(BENCH)/bin/python || $(BIN)/uv venv --quiet --python $(BIN)/python $(BENCH)
	$(BIN)/uv pip install --quiet --python $(BENCH)/bin/python --editable ".[cluster]" --group bench
	touch $@
