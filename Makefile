# Every target builds the environment it needs. `make test PYTHON=python3.12 VENV=.venv312`
# tries another interpreter, and with it another JAX.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests import a small part of what they install.
PIP_dev := --no-compile
# Without bytecode, every process that a test starts would compile JAX and pandas from source.
unexport PYTHONDONTWRITEBYTECODE
# A worker keeps to neighbouring tests, which share programs, and takes the other's when it is done.
PYTEST := $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-slow test-all test-lowest lint format docs notebooks bench counts clean

demo: $(VENV)/.data
	$(BIN)/dchoice demo

test: lint
	$(PYTEST) -m "not slow and not recovery"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not recovery"

test-all: lint
	$(PYTEST)

# The lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) tests/lowest.py > $(VENV)-lowest/versions.txt
	$(VENV)-lowest/bin/python -m pip install --quiet -c $(VENV)-lowest/versions.txt . pytest
	$(VENV)-lowest/bin/pytest tests/test_families.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" TQDM_DISABLE=1 jupyter nbconvert --to notebook --execute --inplace \
		--ExecutePreprocessor.record_timing=False $(filter-out %gpu.ipynb,$(wildcard notebooks/*.ipynb))
	$(BIN)/python docs/figure.py

bench: $(VENV)/.bench
	$(BIN)/python -m bench.mixed_logit

# XLA's GPU compiler is a download of 4 GB, and needs Python 3.12 or later but no card.
counts:
	$(PYTHON) -m venv $(VENV)-cuda
	$(VENV)-cuda/bin/python -m pip install --quiet --editable ".[cuda13,data]" "jax==0.11.2"
	$(VENV)-cuda/bin/python -m bench.counts $(SECTIONS)

clean:
	rm -rf $(VENV) $(VENV)-lowest $(VENV)-cuda site .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.data $(VENV)/.dev $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_$*) --editable ".[$*]"
	touch $@
