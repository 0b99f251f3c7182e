PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test reproduce lint bench bench-gpu learners docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/perishgym benchmark LeadTime-v0 --instance m3-exp6

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

reproduce: $(INSTALLED)
	$(BIN)/pytest -m reproduce --verbose

# mypy reads the installed layout, in which agents/ and wrappers/ lie inside perishgym/.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R perishgym build/typed && cp -R agents wrappers build/typed/perishgym
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p perishgym

.peers/installed:
	$(PYTHON) -m venv .peers
	.peers/bin/pip install --quiet mdpax==0.2.2 'dynaplex[gym]==1.14.*'
	touch $@

bench: $(INSTALLED) .peers/installed
	$(BIN)/python benchmarks/speed.py

bench-gpu: $(INSTALLED)
	$(BIN)/pip install --quiet --editable '.[cuda]'
	$(BIN)/python benchmarks/speed.py --print-only large rollouts

learners: $(INSTALLED)
	$(BIN)/python benchmarks/learners.py

docs: $(INSTALLED)
	$(BIN)/python benchmarks/papers.py
