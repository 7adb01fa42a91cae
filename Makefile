# Each target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=...`.
PYTHON ?= python3
BIN := .venv/bin
# A worker that runs out of tests takes some from another, so that they finish together.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
CORE_TESTS := tests/kernels tests/test_likelihoods.py tests/plugin tests/gp tests/models

.PHONY: demo check test lint docs test-oldest bench accuracy

demo: .venv/installed-examples
	$(BIN)/python examples/demo.py

check: lint
	$(PYTEST) -m "not slow and not second_device" $(CORE_TESTS)

test: lint docs
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -k "not botorch"

# NumPy gets its fastest kernels, whatever the environment asks for.
# With DEVICE=cuda, it runs benchmarks/device.py in .venv instead.
bench: .venv/installed-dev
ifdef DEVICE
	$(BIN)/python benchmarks/device.py $(DEVICE)
else
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/batches.py
	$(BIN)/python benchmarks/gaps.py
	$(BIN)/python benchmarks/sums.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/larger_than_memory.py
	$(BIN)/python benchmarks/many_readings.py
	$(BIN)/python benchmarks/history.py
endif

# STATIONS=folder names the files of real stations. Without it, that benchmark says where they are.
accuracy: .venv/installed-dev
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/selection_accuracy.py
	$(BIN)/python benchmarks/few_runs.py
	$(BIN)/python benchmarks/routes.py
	$(BIN)/python benchmarks/published.py
	$(BIN)/python benchmarks/nonlinear.py
	$(BIN)/python benchmarks/multilevel.py
	$(BIN)/python benchmarks/stations.py $(if $(STATIONS),"$(STATIONS)")
	$(BIN)/python benchmarks/in_time.py $(if $(STATIONS),"$(STATIONS)")

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
