PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
TRITON_VENV ?= .venv-triton
BIN := $(VENV)/bin

# TensorRT for RTX builds engines without a GPU, but has wheels only for this system.
RTX := $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),yes)
comma := ,
EXTRAS := train,test$(if $(RTX),$(comma)rtx)

.PHONY: demo test test-slow test-triton lint install install-gpu gpu-check

# Through the environment, so that the shell takes any folder's name as text.
demo: export WCNN_DEMO_DATA := $(value DATA)
demo: install
	$(BIN)/python examples/demo.py $(if $(value DATA),--data "$$WCNN_DEMO_DATA")

# One thread each: torch on several slows tenfold beside other work.
# No GPU: some tests compare bit for bit, and gpu-check has those that need one.
test: install
	CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

# In one process, since some of these tests measure time and memory.
test-slow: install
	CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m slow

# Exported repositories on a real Triton server, on the CPU and the loopback address.
test-triton: install $(TRITON_VENV)/.installed
	WCNN_TRITON_VENV=$(TRITON_VENV) CUDA_VISIBLE_DEVICES= OMP_NUM_THREADS=1 $(BIN)/python -m pytest tests/triton_server

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

gpu-check: install-gpu
	$(GPU_VENV)/bin/python benchmarks/gpu_check.py --out gpu-check.txt

install: $(VENV)/.installed

# A second environment, because onnxruntime and onnxruntime-gpu overwrite each other.
install-gpu: $(GPU_VENV)/.installed

define create_environment
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "wcnn needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --editable ".[$(EXTRAS),$(1)]"
	touch $@
endef

$(VENV)/.installed: pyproject.toml
	$(call create_environment,cpu$(comma)lint)

$(GPU_VENV)/.installed: pyproject.toml
	@command -v nvidia-smi >/dev/null || { echo "No NVIDIA driver was found (nvidia-smi). Run this on a machine with a GPU." >&2; exit 1; }
	$(call create_environment,gpu)

# PyTriton's wheel holds the server. Its Python backend needs NumPy 1, and so its own environment.
$(TRITON_VENV)/.installed:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 13) and "Triton needs Python 3.11 or 3.12 here: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install "numpy<2" onnxruntime
	$(@D)/bin/python -m pip install --no-deps nvidia-pytriton==0.7.0
	touch $@
