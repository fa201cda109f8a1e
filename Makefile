PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With UV set to a copy of uv, that installs in place of pip, which is several times slower.
INSTALL = $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/python -m pip install) --quiet
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4
# Between them, these use every dependency.
QUICK = tests/reading tests/models/test_labels.py tests/plots tests/test_sklearn.py \
	tests/inference/linalg tests/inference/selection/moment \
	tests/test_stability.py::test_a_backend_that_cannot_stream_results_serves_too \
	tests/export/saved/test_files.py::test_chains_survive \
	tests/export/saved/test_files.py::test_any_index_that_is_saved_loads \
	'tests/export/test_arviz.py::test_several_factors[approximate]'

.PHONY: demo docs test test-arviz test-floors lint

demo: $(VENV)/.installed
	MPLBACKEND=Agg $(BIN)/python examples/glmm_selection.py

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build
	@echo "Open docs/_build/index.html"

test: $(VENV)/.test
	$(PYTEST)

test-arviz: $(VENV)/.test
	$(PYTEST) -m arviz

test-floors: BIN := .venv-floors/bin
test-floors: .venv-floors/floors.txt
	$(PYTEST) $(QUICK)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.installed
	$(INSTALL) --editable ".[files,$*]"
	touch $@

# Each lower bound in pyproject.toml becomes a pin, so one that cannot be installed is an error.
# The oldest pandas cannot read the time zones of the newest dateutil, which a test builds.
.venv-floors/floors.txt: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '[[:alnum:]_-]+>=[[:alnum:].]+' $< | sed 's/>=/==/' > $@.new
	$(INSTALL) --constraint $@.new --editable ".[files,test]" "python-dateutil<3"
	mv $@.new $@
