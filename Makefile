PYTHON ?= python3
VENV ?= .venv
DEV_VENV ?= .venv-dev
AUDIO ?= samples/synthetic.flac

.PHONY: run test lint

run: $(VENV)/.ready
	@$(VENV)/bin/latgen transcribe "$(AUDIO)"

# A thread per process, or the workers fight over the cores.
test: $(DEV_VENV)/.ready
	OMP_NUM_THREADS=1 $(DEV_VENV)/bin/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(DEV_VENV)/.ready
	$(DEV_VENV)/bin/ruff check .
	$(DEV_VENV)/bin/ruff format --check .
	$(DEV_VENV)/bin/mypy
	$(DEV_VENV)/bin/lint-imports

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -e .
	touch $@

# pyctcdecode is only a peer in tests. It pins an old numpy that it does not need.
$(DEV_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(DEV_VENV)
	$(DEV_VENV)/bin/pip install -e '.[dev]'
	$(DEV_VENV)/bin/pip install --no-deps pyctcdecode==0.5.0
	touch $@
