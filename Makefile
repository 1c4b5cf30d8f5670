# Each command makes the virtual environment that it needs. Choose the interpreter with
# `make test PYTHON=python3.13`.
PYTHON ?= python3
DEMO := .venv-demo
DEV := .venv

.PHONY: demo test lint benchmarks-quick clean

demo: $(DEMO)/installed
	$(DEMO)/bin/jaxdescent compare

test: $(DEV)/installed
	$(DEV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: $(DEV)/installed
	$(DEV)/bin/ruff check
	$(DEV)/bin/ruff format --check
	$(DEV)/bin/pyright --pythonpath $(DEV)/bin/python

# A file that can be run is a benchmark; the other files there are its parts.
benchmarks-quick: $(DEV)/installed
	@grep -rl --include='*.py' __main__ benchmarks | sort | sed 's/\.py$$//; s,/,.,g' | \
		xargs -P 2 -I {} sh -c 'out=$$($(DEV)/bin/python -m {} --quick 2>&1); code=$$?; \
		printf "== %s\n%s\n" {} "$$out"; exit $$code'

clean:
	rm -rf $(DEMO) $(DEV) results comparison.png

$(DEMO)/installed: EXTRAS := plot
$(DEV)/installed: EXTRAS := plot,vision,tables,sparse,bench,dev
%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxdescent needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
