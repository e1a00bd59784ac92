PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
MANIFESTS := pyproject.toml hatch_build.py core/pyproject.toml $(wildcard plugins/*/*/pyproject.toml)
PACKAGES := $(wildcard core/src/sublinalg plugins/*/*/src/sublinalg_*)
BENCHMARKS := $(filter-out benchmarks/headline.py, $(wildcard benchmarks/*.py))

# Modules are compiled when first imported, and hundreds of processes import them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint lint-platforms docs bench bench-all

demo: $(VENV)/.base
	$(BIN)/sublinalg approximate gravity:n=1000000 --tol 1e-8

test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Old libraries use what their own, newer dependencies have since deprecated.
test-oldest:
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) tests/oldest.py > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/pip install --quiet -c $(VENV)-oldest/constraints.txt --editable '.[test]'
	OMP_NUM_THREADS=1 $(VENV)-oldest/bin/pytest --numprocesses auto --maxprocesses 4 \
		--ignore tests/project/test_packaging.py --ignore tests/project/test_manual.py \
		-W ignore::DeprecationWarning

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(PACKAGES)
	$(BIN)/lint-imports

lint-platforms: $(VENV)/.dev
	$(BIN)/mypy --platform win32 $(PACKAGES)
	$(BIN)/mypy --platform darwin $(PACKAGES)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/headline.py

# Each script runs even if an earlier one missed a target.
bench-all: $(VENV)/.bench
	@status=0; for script in $(BENCHMARKS); do $(BIN)/python $$script || status=1; done; exit $$status

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: $(MANIFESTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(MANIFESTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	@touch $@
