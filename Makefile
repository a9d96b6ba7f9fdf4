# `make`, `install` and `installcheck` work on the server of PG_CONFIG (default: pg_config on PATH).
# `demo`, `test` and `bench` install what is missing and use a private copy of PostgreSQL.
#
#   make demo SF=0.1              TPC-H scale factor (default 1)
#   make bench ARGS=--help        options of the benchmark
#   make test-cluster ARGS='-x -k freshness'
#   make test-regress ARGS=load   only sql/load.sql
#
# docs/development.md lists every target.

SF ?= 1
ARGS ?=
PYTHON := scripts/python.sh

export PG_CONFIG DESTDIR CARGO_TARGET_DIR

.PHONY: all install uninstall installcheck setup demo demo-psql demo-stop bench bench-apps bench-live \
	bench-mixed bench-switch bench-operators bench-rack bench-clients bench-advice test test-unit \
	test-regress test-cluster test-versions test-postgres test-upgrade faults valgrind bench-ratios bench-regret bench-release bench-limits \
	bench-shards bench-arrow test-p4 test-rack soak package demo-shards stress fuzz sqlsmith lint lint-imports lint-rust lint-python clean
.NOTPARALLEL:

all:
	@scripts/build.sh

install: all
	@scripts/install.sh

package: all
	@scripts/package.sh

uninstall:
	@scripts/install.sh --remove

installcheck:
	@scripts/regress.sh $(ARGS)

setup:
	@scripts/setup.sh

demo: setup
	@$(PYTHON) -m bench.demo start --scale $(SF)

demo-psql:
	@$(PYTHON) -m bench.demo psql

demo-stop:
	@$(PYTHON) -m bench.demo stop

demo-shards: setup
	@$(PYTHON) -m examples.shards

bench: setup
	@scripts/setup.sh --peers
	@$(PYTHON) -m bench --scale $(SF) $(ARGS)

bench-apps: setup
	@scripts/setup.sh --locales
	@$(PYTHON) -m bench --workload apps --engines postgres,offload,duckdb --scale $(SF) $(ARGS)

bench-live: setup
	@$(PYTHON) -m bench.live --scale $(SF) $(ARGS)

bench-mixed: setup
	@$(PYTHON) -m bench.mixed --scale $(SF) $(ARGS)

bench-switch: setup
	@scripts/cargo.sh run --quiet --release --locked -p offload-switch --example switch_figures
	@$(PYTHON) -m bench.switch --scale $(SF) $(ARGS)

bench-operators: setup
	@$(PYTHON) -m bench.operators $(ARGS)

bench-rack: setup
	@scripts/setup.sh --peers
	@$(PYTHON) -m bench.rack $(ARGS)

bench-clients: setup
	@$(PYTHON) -m bench.clients --scale $(SF) $(ARGS)

bench-ratios: setup
	@scripts/setup.sh --peers
	@$(PYTHON) -m bench.ratios $(ARGS)

bench-shards: setup
	@$(PYTHON) -m bench.shards $(ARGS)

bench-arrow: setup
	@scripts/setup.sh --peers
	@$(PYTHON) -m bench.arrow $(ARGS)

bench-regret: setup
	@$(PYTHON) -m bench.regret $(ARGS)

bench-release: setup
	@$(PYTHON) -m bench.release --scale $(SF) $(ARGS)

bench-limits: setup
	@$(PYTHON) -m bench.limits $(ARGS)

bench-advice: setup
	@$(PYTHON) -m bench.advice --scale $(SF) $(ARGS)

test: test-unit test-regress test-cluster

test-unit: setup
	scripts/cargo.sh test --release --locked --workspace

test-regress: setup
	$(PYTHON) -m scripts.private_regress $(ARGS)

test-cluster: setup
	@scripts/setup.sh --pooler
	$(PYTHON) -m pytest --numprocesses 2 --dist loadfile $(ARGS)

test-versions: setup
	for major in 16 17 18; do \
		config=$$(scripts/other_postgres.sh $$major) && \
		PG_CONFIG=$$config $(PYTHON) -m scripts.private_regress && \
		$(MAKE) test-cluster PG_CONFIG=$$config || exit; \
	done

test-postgres: setup
	config=$$(scripts/asserting_postgres.sh) && export PG_CONFIG=$$config CARGO_TARGET_DIR=target/asserting && \
	$(PYTHON) -m pytest -s pg_test/long_postgres.py && \
	$(PYTHON) -m scripts.private_regress && \
	$(MAKE) test-cluster PG_CONFIG=$$config CARGO_TARGET_DIR=target/asserting

test-upgrade: setup
	$(PYTHON) -m pytest pg_test/long_upgrade.py

test-p4: setup
	$(PYTHON) -m pytest -s -rs pg_test/long_p4.py

test-rack: setup
	$(PYTHON) -m pytest pg_test/long_rack.py

faults: setup
	FAULT_COMPARISONS=10000 $(PYTHON) -m pytest -s pg_test/test_injected_faults.py

valgrind: setup
	@scripts/setup.sh --valgrind
	$(PYTHON) -m pytest pg_test/long_valgrind.py

soak: setup
	$(PYTHON) -m pytest -s pg_test/long_soak.py

stress: setup
	STRESS_COMPARISONS=10000 $(PYTHON) -m pytest -s pg_test/test_stress.py

fuzz: setup
	FUZZ_ROUNDS=5000000 scripts/cargo.sh test --release --locked -p pg_offload
	FUZZ_COUNT=100000 $(PYTHON) -m pytest pg_test/test_random_queries.py pg_test/test_applications.py \
		pg_test/test_long_reports.py pg_test/test_random_shards.py pg_test/test_random_large.py

sqlsmith:
	@scripts/setup.sh --sqlsmith
	$(PYTHON) -m pytest -s pg_test/long_sqlsmith.py

lint: lint-imports lint-rust lint-python

lint-rust:
	@scripts/setup.sh --lint
	scripts/cargo.sh fmt --all --check
	scripts/cargo.sh clippy --workspace --all-targets --locked -- -D warnings

lint-python: setup
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

lint-imports: setup
	$(PYTHON) scripts/import_cycles.py

clean:
	@if [ -x build/venv/bin/python ]; then $(PYTHON) -m scripts.clean; fi
	rm -rf build target
