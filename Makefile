# EXTRAS=cuda installs JAX for an NVIDIA GPU. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?=
BIN := $(VENV)/bin
comma := ,
ALSO := $(if $(EXTRAS),$(comma)$(EXTRAS))

# The packages are byte-compiled as they are first used, not all at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-newest lint bench check-device

demo: $(VENV)/with-plot$(ALSO)
	$(BIN)/python -m mgadmm_jax

test: $(VENV)/with-dev$(ALSO)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

# The suite on the newest Python on the path, with the newest JAX that installs there.
NEWEST ?= $(shell for minor in $$(seq 30 -1 11); do \
	python3.$$minor -c "" 2>/dev/null && echo python3.$$minor && break; done)

test-newest:
	$(MAKE) VENV=.venv-newest PYTHON=$(NEWEST) .venv-newest/with-dev$(ALSO)
	.venv-newest/bin/python -m pip install --quiet --upgrade jax jaxlib optax chex
	$(MAKE) VENV=.venv-newest test

lint: $(VENV)/with-dev$(ALSO)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench$(ALSO)
	$(BIN)/python -m benchmarks $(ARGS)

check-device: test bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras that has been installed.
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
