# Each target sets up what it needs, in $(VENV), given only Python 3.11 or later.
# Choose another interpreter with: make test PYTHON=python3.13 VENV=.venv-3.13

VENV ?= .venv
PYTHON ?= $(shell for name in python3 python python3.14 python3.13 python3.12 python3.11; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
BIN := $(VENV)/bin

# uv installs in seconds what takes pip minutes. pip is the fallback, for an index that only pip is set up to reach.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable '$(1)' \
	|| $(BIN)/python -m pip install --quiet --editable '$(1)'

# uv compiles no bytecode, so where Python may not cache it either, every process would compile pandas and ArviZ anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs benchmarks clean

demo: $(VENV)/has-package
	@$(BIN)/marginalstan compare "log.radon ~ basement + uranium + (1 | county)" examples/radon.csv

# The two workers already fill two cores, so BLAS gets one thread in each. TESTS takes paths and options for pytest.
test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 \
		$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(TESTS)

lint: $(VENV)/has-test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --cache-dir $(VENV)/mypy-cache

# A warning or a broken link fails the build.
docs: $(VENV)/has-docs-tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo Open build/site/index.html

# The peers get an environment of their own. lme4 comes from R, which must be installed.
# PARTS takes parts and options, as in PARTS="published --no-stan".
benchmarks:
	$(MAKE) VENV=.venv-benchmarks .venv-benchmarks/has-peers
	.venv-benchmarks/bin/python -m benchmarks $(PARTS)

clean:
	rm -rf .venv .venv-* .mypy_cache .pytest_cache .ruff_cache build dist

$(VENV)/has-installer:
	$(if $(PYTHON),,$(error Python 3.11 or later was not found. Name one with PYTHON=/path/to/python))
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv
	@touch $@

$(VENV)/has-package: pyproject.toml $(VENV)/has-installer
	$(call install,.)
	@touch $@

$(VENV)/has-peers: pyproject.toml $(VENV)/has-installer
	$(call install,.[benchmarks])
	@touch $@

$(VENV)/has-docs-tools: pyproject.toml $(VENV)/has-installer
	$(call install,.[docs])
	@touch $@ $(VENV)/has-package

$(VENV)/has-test-tools: pyproject.toml $(VENV)/has-installer
	$(call install,.[test])
	@touch $@ $(VENV)/has-package
