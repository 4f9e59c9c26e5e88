# Each target sets up .venv first if it has to. See scripts/setup.sh.

export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

RUN := PATH="$(CURDIR)/.venv/bin:$$PATH"
TIMEOUT := $(if $(shell command -v timeout),timeout 3600)
PARALLEL := $(RUN) $(TIMEOUT) mpirun -n 2 python -m mpi4py

.PHONY: demo test test-slow lint bench
.PRECIOUS: .venv/has-%

demo: .venv/has-demos
	$(PARALLEL) demos/demo_cylinder.py

test: .venv/has-test
	$(RUN) python -m pytest -q -n 2 --dist worksteal
	$(PARALLEL) -m pytest -q -x -p no:cacheprovider -m "not slow and not serial"

test-slow: .venv/has-test
	$(RUN) python -m pytest -q -m slow

lint: .venv/has-lint
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) hadolint Dockerfile

bench: .venv/has-demos .venv/ngsolve/has-ngsolve
	$(RUN) python benchmarks/compare.py --ngsolve .venv/ngsolve/bin/python

.venv/has-%: pyproject.toml scripts/setup.sh
	@PYTHON="$(PYTHON)" sh scripts/setup.sh $*
	@touch $@

# NGSolve brings its own BLAS, so it gets an environment of its own.
.venv/ngsolve/has-ngsolve: | .venv/has-demos
	.venv/bin/python -m venv .venv/ngsolve
	.venv/ngsolve/bin/python -m pip install --quiet ngsolve numpy
	@touch $@
