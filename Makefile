# Each target builds what it needs in .venv, so a fresh clone needs only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
# Under pyenv, 3.13 may be installed without being the selected version.
NEWEST ?= $(firstword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python) python3.13)
BIN := $(VENV)/bin
PLUGINS := $(patsubst %/pyproject.toml,%,$(wildcard plugins/*/pyproject.toml))
PROJECTS := pyproject.toml $(PLUGINS:%=%/pyproject.toml)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-newest lint docs bench battery clean

demo: $(VENV)/.base
	$(BIN)/qframe price docs/examples/book.csv

# The tests already fill the cores, so BLAS gets one thread.
test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

# Annotations nest differently there, so these are the tests that read them.
test-newest: $(VENV)/newest/.ready
	OPENBLAS_NUM_THREADS=1 $(VENV)/newest/bin/python -m pytest -q tests/core tests/payoffs \
		tests/registry tests/books/test_price_book.py tests/books/test_annotations.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict qframe $(wildcard plugins/*/qframe_*/)
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# make bench ONLY="grids baskets" runs some of tests/benchmarks/bench_*.py.
bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks.run $(ONLY)

# make battery ARGS="spreads --share 0.1 --seed 7" runs a part; ARGS=--help lists the options.
battery: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.battery.run $(ARGS)

clean:
	rm -rf $(VENV) site dist

$(VENV)/.base: $(PROJECTS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qframe needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e . $(PLUGINS:%=-e %)
	@touch $@

$(VENV)/.dev: $(VENV)/.base
	$(INSTALL) -e '.[dev,plot,excel,dask]' $(PLUGINS:%=-e '%[test]')
	@touch $@

$(VENV)/.bench: $(VENV)/.base
	$(INSTALL) -e '.[bench]'
	@touch $@

$(VENV)/newest/.ready: $(PROJECTS)
	$(NEWEST) -m venv $(VENV)/newest
	$(VENV)/newest/bin/python -m pip install --quiet --disable-pip-version-check --upgrade \
		numpy hypothesis mpmath pandas polars pytest typing_extensions -e '.[excel]' $(PLUGINS:%=-e %)
	@touch $@
