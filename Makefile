# Each target sets up its environment first if it has to. See scripts/setup.sh.

VENV ?= .venv

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

RUN := PATH="$(CURDIR)/$(VENV)/bin:$$PATH"
TIMEOUT := $(if $(shell command -v timeout),timeout 3600)
PARALLEL := $(RUN) $(TIMEOUT) mpirun -n 2 python -m mpi4py

.PHONY: demo test test-slow mutate lint docs bench
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-demos
	$(PARALLEL) demos/demo_cylinder.py

test: $(VENV)/has-test
	$(RUN) python -m pytest -q --quick -n 2 --dist worksteal
	$(PARALLEL) -m pytest -q -x -p no:cacheprovider --quick -m "not slow and not serial"

test-slow: $(VENV)/has-test
	$(RUN) python -m pytest -q -n 2 --dist worksteal -m ""
	$(PARALLEL) -m pytest -q -x -p no:cacheprovider -m slow tests/support
	$(PARALLEL) -m pytest -q -x -p no:cacheprovider -m "not slow and not serial"

mutate: $(VENV)/has-test
	$(RUN) python scripts/mutate.py

lint: $(VENV)/has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports
	$(RUN) hadolint Dockerfile

docs: $(VENV)/has-docs
	$(RUN) python scripts/manual.py

bench: $(VENV)/has-demos $(VENV)/ngsolve/has-ngsolve
	$(RUN) python benchmarks/compare.py --ngsolve $(VENV)/ngsolve/bin/python

$(VENV)/has-%: pyproject.toml scripts/setup.sh
	@PYTHON="$(PYTHON)" STACK="$(STACK)" VENV="$(VENV)" sh scripts/setup.sh $*
	@touch $@

# NGSolve brings its own BLAS, so it gets an environment of its own.
$(VENV)/ngsolve/has-ngsolve: | $(VENV)/has-demos
	$(VENV)/bin/python -m venv $(VENV)/ngsolve
	$(VENV)/ngsolve/bin/python -m pip install --quiet ngsolve numpy
	@touch $@
