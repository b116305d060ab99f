PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := 2.13.0
# Python compiles only what is imported, and keeps it, which is far quicker than pip compiling all.
INSTALL := $(BIN)/pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE
# By default, glibc hands large tensors back to the system, and has to fetch their pages again.
export MALLOC_MMAP_MAX_ := 0
export MALLOC_TRIM_THRESHOLD_ := 1073741824
export MALLOC_TOP_PAD_ := 268435456

.PHONY: demo quick test slow lint docs benchmark

# The stamps below vouch for .venv only while its Python runs and finds the packages.
WHOLE := import importlib.util as u; exit(not all(map(u.find_spec, ("torch", "geomstats", "joblib"))))
ifneq ($(shell $(BIN)/python -c '$(WHOLE)' 2>/dev/null && echo whole),whole)
.PHONY: $(VENV)/created
endif

demo: $(VENV)/installed
	$(BIN)/python -m examples.double_well

test: $(VENV)/tools
	GEOMSTATS_BACKEND=pytorch $(BIN)/python -m pytest -q -n 2 -m both_backends
	GEOMSTATS_BACKEND=numpy $(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

slow: $(VENV)/tools
	$(BIN)/python -m pytest -q -n 2 -m slow

quick: $(VENV)/tools
	$(BIN)/python -m pytest -q -n 2 tests/parts

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/tools
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/installed
	$(BIN)/python -m benchmarks.accuracy

$(VENV)/created:
	$(PYTHON) -m venv $$(test -e $(VENV)/pyvenv.cfg && echo --clear) $(VENV)
	touch $@

# Torch goes in first: left to the resolver, it would be the newest release, built for CUDA.
$(VENV)/installed: pyproject.toml $(VENV)/created
	$(INSTALL) "torch==$(TORCH)+cpu" 2>/dev/null || $(INSTALL) "torch==$(TORCH)"
	$(INSTALL) -e .
	touch $@

$(VENV)/tools: $(VENV)/installed
	$(INSTALL) -e ".[test,docs]"
	touch $@
