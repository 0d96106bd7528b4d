# Every target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
# The release that the project is tested with. For another build: make TORCH="torch --index-url ..."
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin
# The releases of Triton that come with the other releases of torch that the project supports.
TRITONS := $(addprefix $(VENV)/tritons/,3.4.0 3.5.1 3.6.0 3.8.0)
COMPILED := tests/device/test_compilation.py

.PHONY: demo docs test test-slow test-split test-device test-compiled lint install convergence benchmark paper applications montecarlo device

install: $(VENV)/.installed

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.installed: $(VENV)/.package
	$(BIN)/pip install --quiet --editable ".[test,benchmark]"
	touch $@

$(VENV)/.triton: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[triton]"
	touch $@

$(VENV)/tritons/%: | $(VENV)/.package
	$(BIN)/pip install --quiet --no-deps --target $@ triton==$*

demo: $(VENV)/.package
	$(BIN)/torchmg demo --shape 256x256 --steps 48

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Two workers of one thread each; the tests of threading ask for more.
test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow and not split"

test-slow: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# The ranks of each test take both cores.
test-split: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -m split tests/split tests/setup/test_refresh.py

# The simulated GPU and Triton's interpreter change the whole process, so these tests have a run of their own.
test-device: $(VENV)/.triton
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal --device-suite tests/device --ignore $(COMPILED)

test-compiled: $(VENV)/.triton $(TRITONS)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --device-suite $(COMPILED)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

convergence: install
	$(BIN)/python -m experiments.convergence $(ARGS)

# ARGS takes --quick, --publish, and for the benchmark --device and --only.
benchmark: install
	-$(BIN)/pip install --quiet --editable ".[cholmod]"  # needs SuiteSparse and a fast BLAS; SuperLU stands in otherwise
	$(BIN)/python -m experiments.benchmark $(ARGS)

device: $(VENV)/.triton $(TRITONS)
	$(BIN)/python -m experiments.device $(ARGS)

# This installs nothing: it takes the Python that is there, which has a CUDA build of torch.
.PHONY: gpu-report
gpu-report:
	$(PYTHON) -m experiments.gpu_report $(ARGS)

paper applications montecarlo: install
	$(BIN)/python -m experiments.$@ $(ARGS)
