PYTHON ?= python3
BIN := .venv/bin
STAGED := build/staged

.PHONY: install demo test test-slow test-slurm stage lint docs speed benchmark gpu-check

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/python train.py
	@echo "Now forecast from a file of your own:"
	@echo "$(BIN)/solarnets forecast model=pretrained data.path=roof.csv site.latitude=48 site.longitude=11 output=now.html"

# After the tests come the ten files with the least coverage of lines and branches, and the total.
test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal --cov --cov-report= $(ONLY)
	$(BIN)/coverage report > build/coverage.txt
	@sed -n '1,12p;$$p' build/coverage.txt

test-slow: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow $(ONLY)

test-slurm: install
	$(BIN)/pytest -m slurm tests/runs/test_slurm.py

# mypy, import-linter and MkDocs see conf/ and datamodules/ where the wheel has them: inside the package.
stage:
	rm -rf $(STAGED) && mkdir -p $(STAGED)
	cp -pR solarnets $(STAGED) && cp -pR conf datamodules $(STAGED)/solarnets

lint: install stage
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd $(STAGED) && $(CURDIR)/$(BIN)/mypy --config-file $(CURDIR)/pyproject.toml --cache-dir $(CURDIR)/.mypy_cache solarnets
	cd $(STAGED) && $(CURDIR)/$(BIN)/lint-imports --config $(CURDIR)/pyproject.toml --no-cache

# MkDocs formats the signatures with the ruff that it finds on the path.
docs: install stage
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/mkdocs build --strict

# ONLY="name ..." picks some of them.
speed: install
	$(BIN)/python -m benchmarks.speed $(ONLY)

benchmark: install
	$(BIN)/python -m benchmarks.skill $(ONLY)

# Every experiment on the CPU and on this machine's GPU. ONLY may also hold overrides, such as data.days=4.
gpu-check: install
	$(BIN)/python -m benchmarks.gpu_check $(ONLY)
