PYTHON ?= python3
VENV ?= .venv

# The newest JAX needs a newer Python than the oldest does.
NEW_PYTHON ?= $(or $(lastword $(wildcard $(shell pyenv root 2>/dev/null)/versions/3.1[3-9]*/bin/python)),3.13)
UV = $(VENV)/bin/uv --quiet

# A worker and what it starts may take 2 GB.
WORKERS ?= -n 2 --dist loadgroup

# Each test process would otherwise compile every module that it imports afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs notebooks smoke smoke-oldest smoke-newest

demo: $(VENV)/.installed
	$(VENV)/bin/icvar plan lasertag --planner sparse --alpha 0.1 --horizon 3 --branches 16 --particles 20

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest $(WORKERS) -m "not slow"

test-all: test
	$(VENV)/bin/pytest $(WORKERS) -m slow

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.installed-docs
	$(VENV)/bin/python docs/site/stage.py
	$(VENV)/bin/python -m zensical build --strict --clean

notebooks: $(VENV)/.installed-dev
	$(VENV)/bin/python notebooks/refresh.py notebooks/*.ipynb

smoke: smoke-oldest smoke-newest

smoke-oldest: SMOKE_PYTHON = $(VENV)/bin/python
smoke-oldest: RESOLUTION = lowest-direct
smoke-newest: SMOKE_PYTHON = $(NEW_PYTHON)
smoke-newest: RESOLUTION = highest
smoke-oldest smoke-newest: $(VENV)/.installed-dev
	$(UV) venv --clear --python $(SMOKE_PYTHON) $(VENV)/$@
	$(UV) pip install --python $(VENV)/$@ --resolution $(RESOLUTION) -e ".[dask,plot]"
	$(UV) pip install --python $(VENV)/$@ pytest pytest-xdist nbclient zstandard
	$(VENV)/$@/bin/python -c "import jax, numpy; print('JAX', jax.__version__, 'NumPy', numpy.__version__)"
	$(VENV)/$@/bin/pytest -m smoke

$(VENV)/bin/uv:
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet uv

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/uv
	$(UV) pip install --python $(VENV) -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(UV) pip install --python $(VENV) -e ".[dev]"
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(UV) pip install --python $(VENV) -e ".[docs]"
	touch $@
