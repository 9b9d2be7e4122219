PYTHON ?= python3
BIN := .venv/bin
# The installs are not precompiled, so every new process would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE
# The test processes already fill the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=8

# The CuPy that suits this machine's driver, if it has a GPU.
CUDA := $(shell $(PYTHON) -I frim_gpu/backends/cuda/driver.py)
CUPY := $(if $(CUDA),.venv/toolkit$(CUDA).cupy)
TESTS := .venv/test.installed $(or $(CUPY),.venv/nvrtc.cupy)

.PHONY: demo test test-slow test-exhaustive test-oldest lint docs bench gpu-report

demo: .venv/plot.installed $(CUPY)
	$(BIN)/python examples/demo.py

# By file, so that two processes seldom compile the same kernel at once.
test: $(TESTS)
	$(PYTEST) -m "not slow and not exhaustive" --dist=loadfile --no-loadscope-reorder

test-slow: $(TESTS) .venv/pyrtc.installed .venv/simulators.installed
	$(PYTEST) -m "slow and not exhaustive" --dist=worksteal

test-exhaustive: $(TESTS) .venv/simulators.installed
	$(PYTEST) -m exhaustive --dist=worksteal

# That Numba goes in a folder of its own, ahead of the usual one, and so does what it compiles.
test-oldest: $(TESTS) .venv/oldest
	PYTHONPATH=$(CURDIR)/.venv/oldest NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest/cache \
	    $(PYTEST) -k numba --dist=loadfile

docs: .venv/docs.installed
	rm -rf build/manual
	mkdir -p build/manual
	cp -R README.md docs examples build/manual
	$(BIN)/mkdocs build --strict

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed
	$(BIN)/python -m pytest bench --benchmark-columns=median,iqr,rounds

# Every part runs, even after a failure, since that is when the report is needed most.
gpu-report: $(TESTS)
	@status=0; : > gpu-report.txt; \
	for part in "frim-gpu doctor" "python -m pytest -m gpu -q -rfEs" "frim-gpu bench $(BENCH)"; do \
	    echo "$$ $$part" | tee -a gpu-report.txt; \
	    $(BIN)/$$part >> gpu-report.txt 2>&1 || status=1; \
	done; \
	echo "Wrote gpu-report.txt"; exit $$status

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@

.venv/oldest: pyproject.toml | $(BIN)/python
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-compile --target $@ \
	    "numba==$$(sed -n 's/.*"numba>=\([0-9.]*\)".*/\1/p' pyproject.toml)"

# The builds of CuPy overwrite each other's files, so any other must go first.
.venv/%.cupy: pyproject.toml | $(BIN)/python
	rm -f .venv/*.cupy
	$(BIN)/python -m pip uninstall -qq --yes cupy-cuda$(if $(findstring 12,$*),13,12)x
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
