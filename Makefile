# Each target sets up its own virtual environment. PYTHON=python3.13 picks the interpreter.
PYTHON ?= python3

.PHONY: demo test test-slow test-lowest test-docs lint docs benchmark notebooks clean
.PRECIOUS: .venv-%/ready

INSTALL_demo = .
INSTALL_dev = ".[tests,lint,docs,qibolab]"
INSTALL_benchmark = ".[tests,benchmarks]"
# Exactly the lower bounds of setup.cfg.
INSTALL_lowest = ".[tests]" $(shell sed -n 's/^ \+\([a-z-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg)
# Only its calibration files are read, by the manual and the benchmarks.
CHIPS = qiskit-ibm-runtime==0.52.1

.venv-%/ready: setup.cfg
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable $(INSTALL_$*)
	touch $@

.venv-%/chips: .venv-%/ready
	.venv-$*/bin/python -m pip install --quiet --no-deps $(CHIPS)
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

# The tests run side by side, so each gets one BLAS thread.
PYTEST = OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

test: .venv-dev/ready
	$(PYTEST) -m "not slow" --ignore tests/test_docs.py

test-slow: .venv-dev/chips
	$(PYTEST) -m slow

test-lowest: .venv-lowest/ready
	NUMBA_CACHE_DIR=$(<D)/kernels $(PYTEST) -m "not slow" --ignore tests/test_docs.py

test-docs: .venv-dev/chips
	$(PYTEST) tests/test_docs.py

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

docs: .venv-dev/ready
	.venv-dev/bin/python -m sphinx -q -W --keep-going doc doc/_build

benchmark: .venv-benchmark/chips
	.venv-benchmark/bin/python -m benchmarks $(ARGS)

notebooks: .venv-dev/chips
	.venv-dev/bin/python doc/tutorials/refresh.py $(ARGS)

clean:
	rm -rf .venv-* build doc/_build demo.png
