PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo serve test lint faults faults-short

install: $(VENV)/.installed

demo: install
	$(BIN)/rulenmf demo

serve: install
	$(BIN)/rulenmf serve

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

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
	@$(INSTALL) --editable '.[h5ad]'
	@$(BIN)/python -m compileall -q solver store worker api migrations client cli
	@$(BIN)/python -c 'from rulenmf.fitting import warm_up; warm_up()'
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	@$(INSTALL) --editable '.[test,lint]'
	@touch $@
