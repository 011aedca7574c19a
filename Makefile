# Every target sets up what it needs in .venv. PYTEST passes options on: make test PYTEST='-k step'
PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml setup.py $(shell find csrc -type f -not -name '*.pyc')

# Compiling all of torch at install takes minutes, so modules are compiled and cached as they are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu lint format

demo: .venv/bench.stamp
	@$(BIN)/csqn-bench demo

test: .venv/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(PYTEST)

# All that is printed also goes into one file, which says last whether it passed.
test-gpu: .venv/dev.stamp
	@{ $(BIN)/python -m csqn_ext && $(BIN)/python -m csqn_ext | grep -q 'native cuda *available' && { \
		nvidia-smi; nvcc --version; $(BIN)/pytest -k cuda $(PYTEST); tests=$$?; \
		$(BIN)/csqn-bench kernels --device cuda --suite step host rotation lora footprint auto fitting hvp memory storage bases \
		&& test $$tests = 0; } && echo PASSED || echo FAILED; } 2>&1 | tee gpu-report.txt
	@tail -1 gpu-report.txt | grep -qx PASSED

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu*')

format: .venv/dev.stamp
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(shell find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu*')

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/%.stamp: $(SOURCES) | $(BIN)/python
	@echo "Installing into .venv, which takes some minutes. The log is .venv/$*.log"
	@$(BIN)/python -m pip install --no-compile --editable '.[$*]' > .venv/$*.log 2>&1 \
		|| { cat .venv/$*.log; exit 1; }
	@touch $@
