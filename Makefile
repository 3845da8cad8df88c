# A thin front for CMake and the tools. CONTRIBUTING.md describes the targets.

PG_CONFIG ?= pg_config
BUILD ?= build
CMAKE_FLAGS ?=
JOBS ?= $(shell nproc)
# Debian's Python, which sees Debian's Python packages.
PYTHON ?= /usr/bin/python3
PYTEST_FLAGS ?=
BENCH_FLAGS ?=
SOAK_FLAGS ?=
FILES ?=
FUZZ_SECONDS ?= 120

export PG_CONFIG PYTHON JOBS
export GEOSHARD_BUILD := $(BUILD)

CONFIGURE = cmake -S . -B $(BUILD) -G Ninja --log-level=WARNING \
	-DPG_CONFIG="$$(command -v $(PG_CONFIG))" $(CMAKE_FLAGS)
COMPILE = cmake --build $(BUILD) --parallel $(JOBS)

.PHONY: all deps install installcheck test unit-test lint format demo demo-stop bench clean
.PHONY: sanitize fuzz soak qgis-test
.PHONY: deb dist docker-test install-test
# Ninja does the parallel work; two targets at once would share one build directory.
.NOTPARALLEL:

all:
	@command -v cmake >/dev/null && command -v $(PG_CONFIG) >/dev/null || \
		{ echo "cmake or $(PG_CONFIG) is missing: run make deps" >&2; exit 1; }
	$(CONFIGURE)
	$(COMPILE)

deps:
	@tools/deps build demo test lint bench fuzz qgis

deps-%:
	@tools/deps build $*

install: all
	DESTDIR="$(DESTDIR)" cmake --install $(BUILD)

# In a copy of the sources, since Debian's tools write into their directory and its parent.
deb: deps-deb
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; mkdir -p "$$work/geoshard" dist; \
	tar -c --anchored --exclude='./.*' --exclude='./build*' --exclude=./dist . \
		| tar -x -C "$$work/geoshard"; \
	(cd "$$work/geoshard" && MAKEFLAGS= dpkg-buildpackage --build=binary --no-sign --jobs=$(JOBS)); \
	rm -f dist/*.deb; mv "$$work"/*.deb dist/

RELEASE = geoshard-$(shell awk '/^project/ { print $$3 }' CMakeLists.txt)

dist:
	mkdir -p dist
	git archive --prefix=$(RELEASE)/ --output=dist/$(RELEASE).zip HEAD

docker-test: deps-test
	@docker compose version >/dev/null 2>&1 || command -v docker-compose >/dev/null || \
		tools/deps compose
	$(PYTHON) -m pytest test/packaging/test_image.py test/packaging/test_compose.py $(PYTEST_FLAGS)

install-test: deps-test
	$(PYTHON) -m pytest test/packaging/test_source.py $(PYTEST_FLAGS)

installcheck:
	GEOSHARD_INSTALLED=1 $(PYTHON) -m pytest $(PYTEST_FLAGS)

test: unit-test
	$(PYTHON) -m pytest $(PYTEST_FLAGS)

unit-test: deps-test
	$(CONFIGURE) -DGEOSHARD_UNIT_TESTS=ON
	$(COMPILE)
	$(BUILD)/unit_tests --gtest_brief=1

# Both use one build of the core, by Clang, which has libFuzzer.
SANITIZED = $(BUILD)-sanitized
CONFIGURE_SANITIZED = cmake -S . -B $(SANITIZED) -G Ninja --log-level=WARNING \
	-DCMAKE_CXX_COMPILER=clang++-14 -DGEOSHARD_SANITIZE=ON -DGEOSHARD_UNIT_TESTS=ON

sanitize: deps-test deps-fuzz
	$(CONFIGURE_SANITIZED)
	cmake --build $(SANITIZED) --parallel $(JOBS) --target unit_tests
	$(SANITIZED)/unit_tests --gtest_brief=1

fuzz: deps-test deps-fuzz
	$(CONFIGURE_SANITIZED)
	cmake --build $(SANITIZED) --parallel $(JOBS) --target fuzz_formats fuzz_seeds
	mkdir -p $(SANITIZED)/corpus
	$(SANITIZED)/fuzz_seeds $(SANITIZED)/corpus
	$(SANITIZED)/fuzz_formats -max_total_time=$(FUZZ_SECONDS) -max_len=2048 -timeout=10 \
		-verbosity=0 -print_funcs=0 -print_final_stats=1 \
		-artifact_prefix=$(SANITIZED)/ $(SANITIZED)/corpus

lint: deps-test deps-lint
	$(CONFIGURE) -DGEOSHARD_UNIT_TESTS=ON
	tools/lint $(FILES)

format: deps-lint
	tools/lint --fix $(FILES)

demo: deps-demo all
	@$(PYTHON) -m tools.demo

demo-stop:
	@$(PYTHON) -m tools.demo stop

bench: deps-bench all
	$(PYTHON) -m bench $(BENCH_FLAGS)

soak: deps-test all
	PYTHONPATH=.:test/integration $(PYTHON) test/soak/soak.py $(SOAK_FLAGS)

qgis-test: deps-test deps-qgis all
	$(PYTHON) -m pytest test/integration/qgis_provider.py $(PYTEST_FLAGS)

clean:
	rm -rf $(BUILD) $(SANITIZED)
