# uv finds this interpreter, or downloads it. PYTHON may be a version or a path.
PYTHON ?= $(shell cat .python-version)
VENV ?= .venv
WORKERS ?= auto
BIN := $(VENV)/bin
# The uv on the PATH, or else one that any python3 installs.
UV := $(or $(shell command -v uv),.venv-uv/bin/uv)
SOURCES := pyproject.toml setup.py $(shell find csrc -name '*.[ch]')
# Tests and benchmarks use one core a process; idle BLAS threads only get in the way.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Only what is imported gets compiled to bytecode, and that should happen once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test validate lint bench clean
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/package.installed
	$(BIN)/pymc-spleaf simulate demo/simulated.rdb --overwrite
	$(BIN)/pymc-spleaf fit demo/simulated.rdb --seed 1 --output demo/fit --overwrite

# The manual and the API as one site. Any warning is an error.
docs: $(VENV)/docs.installed
	$(BIN)/sphinx-build -q -W -E -c docs . site

# TESTS holds further arguments for pytest. WORKERS=0 runs the tests in one process.
test: $(VENV)/test.installed
	$(ONE_THREAD) $(BIN)/pytest -q -n $(WORKERS) --maxprocesses 4 --dist worksteal -m "not slow" $(TESTS)

# Statistical checks that take too long for every change, then the tests on the lower bounds.
validate: $(VENV)/validate.installed
	$(ONE_THREAD) $(BIN)/pytest -v -s $(or $(TESTS),validation)
	$(if $(TESTS),,$(ONE_THREAD) $(BIN)/pytest -v -m slow)
	$(if $(TESTS),,UV_RESOLUTION=lowest-direct $(MAKE) test VENV=.venv-lowest)

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/lint-coverage $(BIN)/ruff
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	.ci/headers

# DATA is a directory with the published series; without it, simulated ones are used.
bench: $(VENV)/bench.installed
	$(ONE_THREAD) $(BIN)/python benchmarks/ratios.py --data "$(DATA)"
	$(ONE_THREAD) $(BIN)/python benchmarks/scaling.py --plot $(VENV)/scaling.png
	$(ONE_THREAD) $(BIN)/python benchmarks/posterior.py --data "$(DATA)"

.venv-uv/bin/uv:
	python3 -m venv .venv-uv
	.venv-uv/bin/pip install --quiet uv

# An environment that is older than .python-version is replaced.
$(VENV)/pyvenv.cfg: .python-version | $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(VENV)

# The stem is a dependency group, or "package" for the package alone.
REQUIREMENTS = $(if $(filter package,$*),,--group $*) -e ".$(if $(filter test validate,$*),[jax$(COMMA)survey])"
COMMA := ,
$(VENV)/%.installed: $(SOURCES) $(VENV)/pyvenv.cfg | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --reinstall-package pymc_spleaf $(REQUIREMENTS)
	touch $@

clean:
	rm -rf $(VENV) .venv-uv .venv-lowest build dist demo site *.egg-info pymc_spleaf/_native/*.so
