PYTHON ?= python3
VENV := .venv
READY := $(VENV)/.installed
CORE := tests/mhe tests/online tests/storage $(addprefix tests/fitting/test_,regression.py extrapolation.py skew.py)

# DVC runs whichever python is on PATH.
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
export DO_NOT_TRACK ?= true
export MLFLOW_DISABLE_TELEMETRY ?= true
BIN := $(VENV)/bin

.PHONY: run install test core pytest lint docs paper paper-short paper-choices compare benchmark dvc-ready

run: dvc-ready
	@$(BIN)/python -m kmhe.pipeline check
	$(BIN)/dvc repro
	@$(BIN)/python -m kmhe.pipeline results
	@echo '         These commands need: source $(BIN)/activate'

install: $(READY)

test: lint pytest

# tests/conftest.py sets the order of the files.
pytest: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 10

# The estimator and how it is fitted, in under two minutes.
core: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(CORE)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/python -m manual.reference
	$(BIN)/mkdocs build
	@echo "Open site/index.html, or run $(BIN)/mkdocs serve to search it too."

# glibc would return the large temporaries to the system each time, which costs a tenth to a fifth of the time.
paper paper-short paper-choices pytest core: export MALLOC_MMAP_THRESHOLD_ = 1000000000
paper paper-short paper-choices pytest core: export MALLOC_TRIM_THRESHOLD_ = 2000000000

paper: $(READY)
	$(BIN)/python -m benchmarks.paper

paper-short: $(READY)
	$(BIN)/python -m benchmarks.paper --short

paper-choices: $(READY)
	$(BIN)/python -m benchmarks.paper.choices

compare: $(READY)
	$(BIN)/python -m benchmarks.rivals

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --no-build-isolation --constraint requirements.lock --editable '.[benchmark]'
	$(BIN)/python -m benchmarks.speed

# A source archive has no git, and DVC has to be told.
dvc-ready: $(READY)
	@if [ ! -e .git ]; then $(BIN)/dvc config --local core.no_scm true; \
	elif grep -qs no_scm .dvc/config.local; then $(BIN)/dvc config --local --unset core.no_scm; fi

# Compiling every module would take most of the time, and few are ever imported. Python keeps those, unless told not to.
$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("kmhe needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(if $(PYTHONDONTWRITEBYTECODE),,--no-compile) -r requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

include flows.mk
