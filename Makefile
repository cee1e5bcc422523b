# Each target sets up what it needs in .venv, so Python, pip and make are enough.
PYTHON ?= python3
PYTEST_FLAGS ?= -n auto --dist worksteal
BIN := .venv/bin

.PHONY: compare test test-lowest libraries lint pictures tables

compare: .venv/run.stamp
	$(BIN)/trustopt compare --methods auto steihaug gltr scipy:trust-ncg scipy:L-BFGS-B \
		--problems COSINE CRAGGLVY DIXMAANA FREUROTH NCB20B SINQUAD

tables: .venv/run.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/paper_tables

test: .venv/test.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q $(PYTEST_FLAGS)

# The oldest release that pyproject.toml allows of each package, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	$(PYTHON) tests/lowest_versions.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/python -m pip install -q --no-compile -c .venv/lowest/constraints.txt -e ".[test,jax]"
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/python -m pytest -q $(PYTEST_FLAGS)

# Without JAX and PyTorch their tests are skipped. TORCH picks a build, since the default one can take gigabytes.
TORCH ?= torch
libraries: .venv/test.stamp
	$(BIN)/python -m pip install -q --no-compile $(TORCH) -e ".[jax,torch]"

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual's pictures, and the notebooks' output. The last picture is of times, so it needs an idle machine.
pictures: .venv/test.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python docs/images/draw.py
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python examples/notebooks/refresh.py
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/suite.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[progress]"
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]"
	touch $@
