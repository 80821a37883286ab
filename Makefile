ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS = Scripts
else
PYTHON ?= python3
SCRIPTS = bin
endif
VENV ?= .venv
BIN = $(VENV)/$(SCRIPTS)
PYTEST = $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow lint docs paper peers

demo: $(VENV)/.base
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.extra-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.extra-test
	$(PYTEST) -m slow

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

paper: $(VENV)/.base
	$(BIN)/python benchmarks/paper.py $(or $(MODE),quick) $(if $(LUNG),--lung "$(LUNG)")

# The Python peers of the benchmarks, each in an environment of its own.
peers:
	$(PYTHON) -m venv benchmarks/.peers/svhc
	benchmarks/.peers/svhc/bin/pip install -q wheel "pandas<3" scipy joblib fastcluster seaborn
	benchmarks/.peers/svhc/bin/pip install -q --no-deps svhc==0.42 meboot
	$(PYTHON) -m venv benchmarks/.peers/hotspot
	benchmarks/.peers/hotspot/bin/pip install -q hotspotsc scanpy
	$(PYTHON) -m venv benchmarks/.peers/cnmf
	benchmarks/.peers/cnmf/bin/pip install -q cnmf
	$(PYTHON) -m venv benchmarks/.peers/cytocipher
	benchmarks/.peers/cytocipher/bin/pip install -q scanpy seaborn beautifulsoup4
	benchmarks/.peers/cytocipher/bin/pip install -q --no-deps cytocipher

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	$(BIN)/python -c "open('$@', 'w').close()"

$(VENV)/.extra-%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	$(BIN)/python -c "open('$@', 'w').close()"
