PYTHON ?= python3
BIN := .venv/bin
STAGED := build/staged

.PHONY: install demo test test-slurm lint speed benchmark

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/python train.py

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal

test-slurm: install
	$(BIN)/pytest -m slurm tests/runs/test_slurm.py

# mypy and import-linter see conf/ and datamodules/ where the wheel has them: inside the package.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(STAGED) && mkdir -p $(STAGED)
	cp -pR solarnets $(STAGED) && cp -pR conf datamodules $(STAGED)/solarnets
	cd $(STAGED) && $(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml --cache-dir $(CURDIR)/.mypy_cache solarnets
	cd $(STAGED) && $(CURDIR)/$(BIN)/lint-imports --config $(CURDIR)/pyproject.toml --no-cache

# ONLY="name ..." picks some of them.
speed: install
	$(BIN)/python -m benchmarks.speed $(ONLY)

benchmark: install
	$(BIN)/python -m benchmarks.skill $(ONLY)
