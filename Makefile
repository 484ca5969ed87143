PYTHON ?= python3
BIN := .venv/bin
# Every worker would compile NumPy afresh without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-slow test-newest test-windows test-newest-sample test-windows-sample
.PHONY: lint docs dist bench soak
BENCH := .cache/bench
JOBS ?= auto
PARALLEL := --numprocesses=$(JOBS) --maxprocesses=8 --dist=worksteal --durations=5
PYTEST := $(BIN)/python -m pytest $(PARALLEL)
# `make test-all TIER=rest` runs only what `make test` leaves out.
TIER := all
# More options for pytest in `make test-newest` and `make test-windows`.
OPTIONS :=
# The measurements that `make bench` takes, if not all: see benchmarks/run.py.
ROWS :=
NEWEST := python3.14
# The command that runs a Windows program, and uv for Windows. It must find Python 3.9 and 3.11 there.
WINE := wine
WINDOWS_UV := uv.exe
# Where `make dist` writes, and the platforms of its wheels: see hatch_build.py.
DIST := dist
WHEELS := any manylinux_2_17_$(shell uname -m)
UV := $(BIN)/uv

demo: .venv/.product
	$(BIN)/wetlands-transfer demo $(if $(IMAGE),"$$IMAGE")

test: .venv/.test
	$(PYTEST) --tier=quick

test-all: .venv/.test-all
	$(PYTEST) --tier=$(TIER)

test-slow: .venv/.test-all
	$(BIN)/python -m pytest -m slow

test-newest: .venv/.product
	test -x .cache/newest/bin/python || $(BIN)/uv venv --quiet --python $(NEWEST) .cache/newest
	$(BIN)/uv pip install --quiet --python .cache/newest --editable ".[conda,cluster]" --group test-all pip
	.cache/newest/bin/python -m pytest $(PARALLEL) --without=torch $(OPTIONS)

test-windows:
	test -f .cache/windows/pyvenv.cfg || $(WINE) $(WINDOWS_UV) venv --quiet --python 3.11 .cache/windows
	$(WINE) $(WINDOWS_UV) pip install --quiet --python .cache/windows --editable ".[cluster]" --group test \
		eventlet gevent trustme
	$(WINE) .cache/windows/Scripts/python.exe -m pytest $(PARALLEL) \
		--without=browser,compiler,conda,history,qt,root,torch $(OPTIONS) < /dev/null

# Whole, those two suites take longer than all the other checks. CI runs these samples of them.
SAMPLE := --one-case --without=browser,cluster,conda,history,long,qt,root

test-newest-sample:
	$(MAKE) test-newest OPTIONS='$(SAMPLE) -m "not slow and not any_host"'

test-windows-sample:
	$(MAKE) test-windows OPTIONS='$(SAMPLE) -m "not slow and system"'

docs: .venv/.docs
	$(BIN)/zensical build --strict --clean

# The wheels are built from the source archive, which shows that it is complete.
dist: | $(UV)
	rm -f "$(DIST)"/wetlands_transfer-*
	$(UV) build --quiet --sdist --out-dir "$(DIST)"
	for platform in $(WHEELS); do \
		WETLANDS_WHEEL=$$platform $(UV) build --quiet --wheel --out-dir "$(DIST)" "$(DIST)"/*.tar.gz || exit; \
	done
	for platform in $(filter manylinux%,$(WHEELS)); do \
		$(UV) tool run --quiet auditwheel show "$(DIST)"/*-$$platform.whl | tr '\n' ' ' \
			| grep -o "consistent with the following platform tag: .$$platform." || exit; \
	done
	$(UV) tool run --quiet twine check --strict "$(DIST)"/wetlands_transfer-*

soak: .venv/.test
	$(BIN)/python benchmarks/soak.py
	$(BIN)/python benchmarks/mixed.py

bench: $(BENCH)/.ready
	$(BENCH)/bin/python benchmarks/run.py $(ROWS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform darwin
	$(BIN)/mypy --platform win32

$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.product: pyproject.toml hatch_build.py $(wildcard native/*) | $(BIN)/uv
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
