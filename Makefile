PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= $(VENV)-lowest
NEWEST ?= $(VENV)-newest
TESTS ?= -m "not slow"
# Each worker has a core, so more threads of BLAS would only wait. Without bytecode, each process would compile it all.
PYTEST = OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(1)/bin/python -m pytest --numprocesses 2
DESIGN = --weight weight --strata stratum --psu psu

.PHONY: demo quick test lowest newest bigquery lint docs benchmark

demo: $(VENV)/.installed
	@printf '\n== Linearization beside three generators, on the soybean data of Fuller (1984)\n\n'
	$(BIN)/replicate compare examples/soybean.csv "mean(interview_ha)" "ratio(interview_ha, satellite_ha)" \
		--weight weight --strata county --methods "brr(fay=0.5), jackknife, bootstrap(500, seed=1)"
	@printf '\n== BRR weights for a synthetic household sample, written to DuckDB\n\n'
	@mkdir -p build
	$(BIN)/replicate weights examples/households.csv $(DESIGN) --generate "brr(fay=0.5)" \
		--output build/demo.duckdb --output-table households --overwrite
	@printf "\n== The corrected chi-square test beside the others, from that synthetic table with no other option\n\n"
	$(BIN)/replicate test build/demo.duckdb --table households "independence(tenure, insured)"

quick: $(VENV)/.installed-test
	$(call PYTEST,$(VENV)) $(TESTS)

test: $(VENV)/.installed-test
	$(call PYTEST,$(VENV)) --dist loadgroup

# Two versions of numba would overwrite each other's cache beside the source.
lowest: $(LOWEST)/.installed
	REPLICATE_LOWEST=1 NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(call PYTEST,$(LOWEST)) $(TESTS)

newest: $(NEWEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(NEWEST))/numba $(call PYTEST,$(NEWEST)) $(TESTS)

bigquery: $(VENV)/.installed-bigquery
	$(BIN)/python -m pytest tests/bigquery_check.py

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "The manual is in build/docs/index.html"

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "replicate needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

# Where a floor has no wheel for this Python, the lowest version that has one stands in. pyspark has none at all.
$(LOWEST)/.installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python "$$($(BIN)/python .ci/find_python.py oldest)" $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable ".[test]" \
		--only-binary :all: --no-binary pyspark --no-binary replicate-survey
	touch $@

$(NEWEST)/.installed: pyproject.toml | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python "$$($(BIN)/python .ci/find_python.py newest)" $(NEWEST)
	$(BIN)/uv pip install --quiet --python $(NEWEST) --editable ".[test]"
	touch $@
