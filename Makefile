PYTHON ?= python3
BIN := .venv/bin
STAGED := build/staged
VERSIONS ?= build/versions
# Few tests, which pass through many libraries: whole runs, an export, the file formats, a sweep and a resumed fit.
VERSION_TESTS := tests/test_stored_formats.py tests/test_warnings.py tests/clouds/test_masks.py \
	'tests/test_contract.py::test_the_run_folder[infrared]' \
	'tests/test_contract.py::test_both_exports_match_the_checkpoint_where_only_torch_can_be_imported[infrared]' \
	tests/datamodules/readers/test_formats.py tests/datamodules/readers/test_gridded.py \
	tests/runs/test_clusters.py::test_optuna_minimises_the_validation_objective \
	tests/runs/test_termination.py

.PHONY: install demo test test-slow test-slurm test-versions test-lowest test-newest stage lint docs speed benchmark gpu-check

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

# Each environment is built afresh. The lowest has every ">=" of pyproject.toml as "==", and the newest has no pins.
test-versions: test-lowest test-newest

$(VERSIONS)/lowest.txt: pyproject.toml
	mkdir -p $(@D)
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+' $< | sed 's/"//; s/>=/==/' > $@

$(VERSIONS)/newest.txt:
	mkdir -p $(@D)
	touch $@

test-lowest test-newest: test-%: $(VERSIONS)/%.txt
	$(PYTHON) -m venv --clear $(VERSIONS)/$*
	$(VERSIONS)/$*/bin/pip install --quiet --no-compile --constraint $< \
		--editable '.[chessboard,grib,optuna,sweeps]' hypothesis pytest
	$(VERSIONS)/$*/bin/pip freeze --exclude-editable > $(VERSIONS)/$*/installed.txt
	$(VERSIONS)/$*/bin/pytest $(or $(ONLY),$(VERSION_TESTS))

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

# Both write into the manual, and go on where they were cut short. ONLY="name ..." runs those cases again.
speed: install
	$(BIN)/python -m benchmarks.speed $(ONLY)

benchmark: install
	$(BIN)/python -m benchmarks.skill $(ONLY)

# Every experiment on the CPU and on this machine's GPU. ONLY may also hold overrides, such as data.days=4.
gpu-check: install
	$(BIN)/python -m benchmarks.gpu_check $(ONLY)
