PYTHON ?= $(shell command -v python3.11 || command -v python3)
PIP = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint clean

demo: .venv/has-plots
	.venv/bin/sbs-emulate demo

test: .venv/has-dev
	.venv/bin/pytest --numprocesses 2

lint: .venv/has-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

clean:
	rm -rf .venv out

.venv/has-%: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python $(PIP) --editable '.[$*]'
	touch $@
