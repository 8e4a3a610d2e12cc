# Each target sets up .venv first, so any of them works on a fresh clone.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: run test test-gpu test-floor lint docs install figures

# Train on the digits with both directions compressed. To change a setting:
#   make run ARGS="--set rate=0.1"
# A settings file or --resume in ARGS takes the place of conf/adaptive.toml.
SETTINGS = $(if $(findstring .toml,$(ARGS))$(findstring --resume,$(ARGS)),,conf/adaptive.toml)
run: $(INSTALLED)
	$(BIN)/m22 run $(SETTINGS) $(ARGS)

test: $(INSTALLED)
	$(BIN)/pytest $(ARGS)

# Train with M22 on two CUDA clients, check the ledger, and write results/cuda.json. Needs a card.
test-gpu: $(INSTALLED)
	$(BIN)/python -m benchmarks.cuda $(ARGS)

# The library alone, on the lowest Flower that it allows, and without constriction.
FLOOR := $(shell sed -n 's/^ *"flwr>=\([0-9.]*\),.*/\1/p' pyproject.toml)
test-floor:
	$(PYTHON) -m venv $(VENV)-floor
	$(VENV)-floor/bin/python -m pip install "flwr==$(FLOOR)" ml-dtypes scipy hypothesis pytest
	$(VENV)-floor/bin/pytest tests/bitstream tests/store tests/codecs tests/sketch tests/reply tests/versions tests/feedback tests/planner tests/exchange tests/flower tests/secure $(ARGS)

# Build the manual into site/. Any warning is an error.
docs: $(INSTALLED)
	$(BIN)/mkdocs build

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(INSTALLED)

# Rebuild docs/figures/, and the tables of the README and the manual, from results/.
figures: $(INSTALLED)
	$(BIN)/python -m benchmarks.publish
	$(BIN)/python -m benchmarks.tasks plot codecs
	$(BIN)/python -m benchmarks.tasks plot qualities
	$(BIN)/python -m benchmarks.tasks plot peers
	$(BIN)/m22 levels --out docs/figures
	$(BIN)/m22 fits --redraw results/fits --out docs/figures
	for table in $(wildcard results/*.csv); do \
		$(BIN)/m22 report $$table --out docs/figures/$$(basename $$table .csv) || exit 1; \
	done

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --editable ".[app,bench,dev,docs]"
	touch $@
