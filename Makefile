VENV ?= .venv
RANKS ?= 2
# "debian" or "conda". Left empty, the set-up takes Debian's packages if it can have them.
STACK ?=
PYTHON = "$(VENV)/bin/python"
MPIRUN = $(PYTHON) -m tools.mpirun -n $(RANKS)
# Packages in ~/.local would come before those of a conda environment.
export PYTHONNOUSERSITE = 1

.PHONY: demo paper test lint site setup

demo paper: setup
	$(MPIRUN) $(PYTHON) -m ebleak.main configs/$@.toml --out runs/$@

test: setup
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -n 2 --dist worksteal

lint: setup
	$(PYTHON) -m ruff check
	$(PYTHON) -m ruff format --check
	$(PYTHON) -m mypy
	"$(VENV)/bin/lint-imports" --no-cache
	"$(VENV)/bin/shellcheck" .ci/run $(wildcard tools/*.sh jobs/*.sh jobs/*.sbatch)

site: setup
	$(PYTHON) -m sphinx -q --fresh-env --fail-on-warning docs build/site

setup:
	@bash tools/setup.sh "$(VENV)" "$(STACK)"
