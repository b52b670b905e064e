PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PINS ?= constraints.txt
PIP := -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS)
PIP_INSTALL := $(BIN)/python $(PIP) $(if $(PINS),--constraint $(PINS)) --editable

.PHONY: run install test lint lowest install-lowest benchmark chaos compose proxies litellm

run: install
	$(BIN)/allotment serve $(FLAGS)

install: $(VENV)/.installed

test: $(VENV)/.installed-test
	$(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder $(FLAGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml

# Runs the README on the oldest release of each dependency that pyproject.toml allows.
lowest: $(VENV)/.installed-test install-lowest
	TEST_INSTALLED_IN=$(abspath $(VENV))/lowest $(BIN)/pytest tests/release/test_readme.py

install-lowest:
	$(PYTHON) -m venv --clear $(VENV)/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([a-z-]*\)[^>]*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)/lowest/pins.txt
	$(VENV)/lowest/bin/python $(PIP) --constraint $(VENV)/lowest/pins.txt .

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed $(FLAGS)

chaos: $(VENV)/.installed-test
	$(BIN)/python -m tests.chaos $(FLAGS)

# Needs a Docker engine, so it is no part of the other checks.
compose: $(VENV)/.installed-test
	$(BIN)/python -m tests.release.compose

# Runs examples/proxies in real proxies. `make test` has only nginx.
PROXIES ?= nginx caddy traefik
proxies: $(VENV)/.installed-test $(if $(filter caddy traefik,$(PROXIES)),$(VENV)/proxies)
	PATH="$(abspath $(VENV))/proxies/bin:$$PATH" TEST_PROXIES="$(PROXIES)" $(BIN)/pytest tests/api/test_admit_behind_proxies.py

$(VENV)/proxies:
	micromamba create --quiet --yes --prefix $(abspath $@) --override-channels --channel conda-forge caddy traefik

# Installs LiteLLM's proxy in an environment of its own, which is too slow for the other checks.
litellm: $(VENV)/.installed-test $(VENV)/litellm/.installed
	$(VENV)/litellm/bin/python $(PIP) ./packages/client
	TEST_LITELLM_IN=$(abspath $(VENV))/litellm $(BIN)/pytest --capture=no tests/litellm_proxy/check_*.py $(FLAGS)

$(VENV)/litellm/.installed: tests/litellm_proxy/requirements.txt
	$(PYTHON) -m venv $(VENV)/litellm
	$(VENV)/litellm/bin/python $(PIP) --requirement $<
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) .
	@touch $@

$(VENV)/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) '.[test]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP_INSTALL) '.[test,dev]'
	@touch $@ $(VENV)/.installed-test $(VENV)/.installed
