# EXTRAS=cuda installs JAX for an NVIDIA GPU. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?=
BIN := $(VENV)/bin
comma := ,
ALSO := $(if $(EXTRAS),$(comma)$(EXTRAS))

# The packages are byte-compiled as they are first used, not all at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench check-device

demo: $(VENV)/with-plot$(ALSO)
	$(BIN)/python -m mgadmm_jax

test: $(VENV)/with-dev$(ALSO)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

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
