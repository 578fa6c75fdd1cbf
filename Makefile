# Each target sets up its own virtual environment. PYTHON=python3.13 picks the interpreter.
PYTHON ?= python3

.PHONY: demo test test-docs test-notebooks lint docs benchmark notebooks clean
.PRECIOUS: .venv-%/ready

EXTRAS_demo =
EXTRAS_dev = [tests,lint,docs]
EXTRAS_benchmark = [tests,benchmarks]

.venv-%/ready: setup.cfg
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/python examples/demo.py

# The tests run side by side, so each gets one BLAS thread.
PYTEST = OPENBLAS_NUM_THREADS=1 .venv-dev/bin/python -m pytest -q -n auto --maxprocesses 4

test: .venv-dev/ready
	$(PYTEST) --ignore tests/test_docs.py

test-docs: .venv-dev/ready
	$(PYTEST) tests/test_docs.py -k "not test_notebook"

test-notebooks: .venv-dev/ready
	$(PYTEST) tests/test_docs.py -k test_notebook

lint: .venv-dev/ready
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

docs: .venv-dev/ready
	.venv-dev/bin/python -m sphinx -q -W --keep-going doc doc/_build

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks $(ARGS)

notebooks: .venv-dev/ready
	.venv-dev/bin/python examples/refresh.py

clean:
	rm -rf .venv-* build doc/_build demo.png
