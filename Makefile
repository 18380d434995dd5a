# `make` installs and runs the default workflow. Pass more to Snakemake with ARGS="...".
PYTHON ?= python3
ARGS ?=
CONDA ?= $(shell command -v micromamba || command -v mamba || command -v conda)
BIN = .venv/bin
SNAKEMAKE = PATH="$(CURDIR)/$(BIN):$$PATH" snakemake --cores all

.PHONY: all install quick movies report test lint format validate validate-formats bench test-slurm test-envs test-install

all: install
	$(SNAKEMAKE) all $(ARGS)

install: .venv/installed

.venv/installed: envs/requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info < (3, 14) else "eprflow needs Python 3.11 to 3.13: try make PYTHON=python3.12")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-deps -r envs/requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	$(BIN)/python -m compileall -q workflow/eprflow
	@# Removing eprflow 0.1.0 takes this file with it.
	test -x $(BIN)/snakemake || $(BIN)/python -m pip install --quiet --no-deps --force-reinstall $$(grep '^snakemake==' $<)
	touch $@

quick: install
	$(SNAKEMAKE) $(ARGS) --config preset=quick

movies: install
	$(SNAKEMAKE) movies $(ARGS)

report: install
	$(SNAKEMAKE) all report_pages $(ARGS)
	$(SNAKEMAKE) --report results/report.html all report_pages $(ARGS)

test: lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadgroup -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/snakefmt --check Snakefile workflow/rules

format: install
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/snakefmt Snakefile workflow/rules

validate: install .venv-peers/installed validate-formats
	$(BIN)/python -m pytest --numprocesses 2 -m slow
	$(BIN)/python tests/validation/false_alarms.py
	$(BIN)/python tests/validation/known_answers.py
	$(BIN)/python tests/validation/calibration.py
	$(BIN)/python tests/validation/known_tracks.py
	$(BIN)/python tests/validation/own_data.py
	$(BIN)/python tests/validation/three_dimensions.py
	$(SNAKEMAKE) results/models/mips
	$(BIN)/python tests/validation/long_steps.py
	$(BIN)/python tests/validation/against_sfi.py

validate-formats: install .venv-peers/installed $(if $(CONDA),.venv-hoomd/installed)
	$(BIN)/python tests/validation/real_output.py $(PROGRAMS)

# The peers get an environment of their own, so that they cannot move a pin of ours.
.venv-peers/installed: tests/benchmarks/peers.lock
	$(PYTHON) -m venv --clear .venv-peers
	.venv-peers/bin/python -m pip install --quiet --no-deps -r $<
	touch $@

# HOOMD-blue is on conda-forge alone. Without micromamba, mamba or conda, the study says that it was not run.
.venv-hoomd/installed:
	$(CONDA) create --yes --quiet --prefix "$(CURDIR)/.venv-hoomd" --channel conda-forge --override-channels \
		"hoomd=7.2.0=cpu*" python=3.12
	touch $@

bench: install .venv-peers/installed
	$(BIN)/python tests/benchmarks/run.py $(ARGS)
	$(BIN)/python tests/benchmarks/analysing.py
	$(BIN)/python tests/benchmarks/viewer.py
	$(BIN)/python tests/benchmarks/fast_divergence.py
	$(BIN)/python tests/benchmarks/scaling.py

test-slurm: install
	bash tests/workflow/slurm.sh

test-envs: install
	$(BIN)/python tests/workflow/clean_environments.py

test-install: install
	$(BIN)/python tests/workflow/installers.py
