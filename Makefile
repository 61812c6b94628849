# EXTRAS=cuda or cuda12 installs JAX for an NVIDIA GPU. PYTHON chooses the interpreter.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?=
CONSTRAINTS ?= .ci/constraints.txt
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal
comma := ,
ALSO := $(if $(EXTRAS),$(comma)$(EXTRAS))

# The packages are byte-compiled as they are first used, not all at installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-newest lint bench check-device constraints gpu-compiler

demo: $(VENV)/with-plot$(ALSO)
	$(BIN)/python -m mgadmm_jax

test: $(VENV)/with-dev$(ALSO)
	$(PYTEST) $(ARGS)

test-all: $(VENV)/with-dev$(ALSO) gpu-compiler
	$(PYTEST) --all $(ARGS)

# All tests on the newest Python on the path, with the newest packages that install there.
NEWEST ?= $(shell for minor in $$(seq 30 -1 11); do \
	python3.$$minor -c "" 2>/dev/null && echo python3.$$minor && break; done)

test-newest:
	rm -rf .venv-newest
	$(MAKE) VENV=.venv-newest PYTHON=$(NEWEST) CONSTRAINTS= test-all

lint: $(VENV)/with-dev$(ALSO)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/with-bench$(ALSO) gpu-compiler
	$(BIN)/python -m benchmarks $(ARGS)

check-device: $(VENV)/with-check$(ALSO)
	$(BIN)/python -m benchmarks.device_check $(ARGS)

constraints:
	rm -rf .venv-pinned
	$(MAKE) VENV=.venv-pinned CONSTRAINTS= EXTRAS= .venv-pinned/with-dev
	{ head -n 1 $(CONSTRAINTS); .venv-pinned/bin/python -m pip freeze --exclude-editable; } > .venv-pinned/pins
	mv .venv-pinned/pins $(CONSTRAINTS)
	rm -rf .venv-pinned

# XLA's plugin without its CUDA libraries, to compile for a GPU that is not there. It needs nvcc.
gpu-compiler: | $(VENV)/with-dev$(ALSO)
	-@cuda=$$(nvcc --version 2>/dev/null | sed -n 's/.*release \([0-9]*\).*/\1/p'); \
	jax=$$($(BIN)/python -c "import jaxlib.version as v; print(v.__version__)"); \
	[ -z "$$cuda" ] || [ -d $(VENV)/gpu-compiler/jax_cuda$${cuda}_pjrt-$$jax.dist-info ] || \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(VENV)/gpu-compiler \
		jax-cuda$$cuda-plugin==$$jax jax-cuda$$cuda-pjrt==$$jax

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each set of extras that has been installed.
$(VENV)/with-%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(CONSTRAINTS:%=--constraint %) --editable ".[$*]"
	touch $@
