PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests have a process for each core, so more threads for linear algebra would only spin.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto

# The release that docs/neural.md reports on. To try the newest: make test TORCH=
TORCH ?= "torch==2.13.0"

# The releases that docs/other-libraries.md reports on. To try the newest: make test-integration TRAINERS=
TRAINERS ?= $(TORCH) "torchrl==0.15.*" "stable-baselines3==2.9.*" "supersuit==3.11.*" "tianshou==2.1.*"
RLLIB ?= "ray[rllib]==2.61.*"
LOWEST_TESTS ?= $(patsubst %,tests/envs/%,model parallel games gym rendering importers/test_table*) \
	$(patsubst %,tests/solver/%,chains problem runtime certificate requirements solving sampling search presenting plots bench cli)

.PHONY: demo test test-slow docs figures lint paper-quick suite-quick test-integration test-rllib test-lowest test-install soak

demo: $(VENV)/.core
	$(BIN)/dbce solve hunters --task safety

# To run one part: make test TESTS=tests/solver/search
test: $(VENV)/.with-test
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -q -W --keep-going -E -d build/doctrees docs build/docs
	@echo "The site is in build/docs/index.html."

figures: $(VENV)/.with-docs
	$(BIN)/python docs/_site/figures.py

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It takes long, so CI runs only the sample that is among the tests. To pass flags: make soak SOAK="--table 200"
soak: $(VENV)/.with-test
	$(BIN)/python tests/soak.py $(SOAK)

paper-quick: $(VENV)/.with-test
	$(BIN)/python benchmarks/paper.py --quick

suite-quick: $(VENV)/.with-test
	$(BIN)/python benchmarks/suite.py --quick

test-integration: .venv-integration/.ready
	.venv-integration/bin/pytest -q integration/test_training.py integration/test_foraging.py integration/test_networks.py

test-rllib: .venv-rllib/.ready
	.venv-rllib/bin/pytest -q integration/test_rllib.py

# Old Typer and Matplotlib use names that the newest Click and pyparsing deprecate. Other warnings are still errors.
test-lowest: .venv-lowest/.ready
	.venv-lowest/bin/pytest -q -n auto -m "not slow" $(LOWEST_TESTS) \
		-W "ignore:'click.:DeprecationWarning" -W "ignore::pyparsing.warnings.PyparsingDeprecationWarning"
	.venv-lowest/bin/dbce solve hunters --task safety

test-install: $(VENV)/.with-test
	$(BIN)/pytest -q integration/test_install.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.with-test: PINS = $(TORCH)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" $(PINS)
	@touch $@

# Libraries that are heavy, or that hold other packages back, each get an environment of their own.
.venv-integration/.ready: PACKAGES = -e ".[integration]" $(TRAINERS)
.venv-rllib/.ready: PACKAGES = -e . $(RLLIB) pytest
.venv-lowest/.ready: PACKAGES = -e . $$($(PYTHON) integration/floors.py) pytest pytest-xdist hypothesis psutil

.venv-%/.ready: pyproject.toml Makefile integration/floors.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install -q --no-compile $(PACKAGES)
	@touch $@
