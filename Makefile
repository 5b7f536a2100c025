PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# A file's tests stay in one process, to share their servers. tests/conftest.py orders the files.
JOBS ?= 2
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder
SOLVER_TESTS := $(wildcard $(addprefix tests/,large/test_blocks.py releases/test_solver_*.py core estimator \
	fitting inference model options pipeline preprocessing references results selection studies))

.PHONY: install demo serve test test-solver test-programs test-install lint faults faults-short

install: $(VENV)/.installed

demo: install
	$(BIN)/rulenmf demo

serve: install
	$(BIN)/rulenmf serve

test: $(VENV)/.installed-dev
	$(PYTEST) $(TESTS)

test-solver: $(VENV)/.installed-dev
	$(PYTEST) -m 'not slow' $(SOLVER_TESTS)

# The programs that some tests need and that Debian lacks, or has too old. .ci/run lists Debian's.
test-programs: $(VENV)/.installed-dev
	@$(PYTHON) -m venv $(VENV)/snakemake
	@$(VENV)/snakemake/bin/pip install --quiet --disable-pip-version-check 'snakemake==9.*'
	@ln -sf ../snakemake/bin/snakemake $(BIN)
	@folder=$$($(BIN)/python -c 'from rulenmf_cli.conda_forge import fetch; print(fetch("docker-compose", 5))') \
		&& ln -sf "$$folder/docker-compose" $(BIN)

# The README as an ordinary user on Debian's Python, with the rule tests or with TESTS. Needs root.
test-install: $(VENV)/.installed-dev
	TESTS='$(TESTS)' $(BIN)/python -m pytest tests/install --capture no

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

faults: $(VENV)/.installed-dev
	$(BIN)/python -m pytest tests/faults --faults full --capture no

faults-short: $(VENV)/.installed-dev
	$(BIN)/python -m pytest tests/faults --faults short --capture no

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rulenmf needs Python 3.11 or newer: make PYTHON=python3.11")'
	@echo "Installing into $(VENV). This takes a minute or two, once."
	@$(PYTHON) -m venv $(VENV)
	@$(INSTALL) --editable .
	@$(BIN)/python -m compileall -q solver store worker api migrations client cli
	@$(BIN)/python -c 'from rulenmf.pipeline.warming import compile_all; compile_all()'
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	@$(INSTALL) --editable '.[test,lint]'
	@touch $@
