PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint docs bench calibrate install constraints

demo: install demo/nhefs.toml
	$(BIN)/cohortq run demo/nhefs.toml
	@$(BIN)/cohortq report nhefs --output demo/nhefs.html >/dev/null
	@echo "The report is demo/nhefs.html"

demo/nhefs.toml: | install
	$(BIN)/cohortq example nhefs demo

test: .venv/dev install
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadfile

# The slowest tests: most faults of servers and workers, and every independent value of ../shared, through Celery.
test-long: .venv/dev install
	$(BIN)/python -m pytest -m long

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a searchable site. A link or an anchor that leads nowhere fails it.
docs: .venv/dev
	$(BIN)/mkdocs build
	@echo "The manual is in site/. To read and search it: $(BIN)/mkdocs serve"

# Every method, option and shape of data against a known truth. CELLS narrows it: make calibrate CELLS=weighted_km
calibrate: install
	$(BIN)/python -m calibration $(CELLS)

# R and its survival package must be installed for the row that uses them.
bench: install .peers/installed
	$(BIN)/python benchmarks/beside_peers.py

.peers/installed: benchmarks/peers/requirements.txt
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet --requirement $<
	@touch $@

# pip compiles what it installs, but not an editable install, and Python may be set not to keep what it compiles.
install: .venv/installed
	@$(BIN)/python -m compileall -q cohortq db workers service

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cohortq needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $@ .venv/installed

# Pin what is installed now. Run it after upgrading a library and passing the tests.
constraints:
	(echo "# The versions that the tests passed with. Written by: make constraints"; \
	 $(BIN)/python -m pip list --format=freeze --exclude cohortq --exclude pip --exclude setuptools) > constraints.txt

# New passwords for Docker Compose. An existing file is never replaced.
.env:
	@umask 077; $(PYTHON) -c 'import secrets; print(*(k + secrets.token_hex(16) for k in ("POSTGRES_PASSWORD=", "REDIS_PASSWORD=", "FLOWER_LOGIN=cohortq:")), sep="\n")' > $@
	@echo "CLI_USER=$$(id -u):$$(id -g)" >> $@
	@echo "Wrote new passwords to .env"
