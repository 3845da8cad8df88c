# A thin front for CMake.

PG_CONFIG ?= pg_config
BUILD ?= build
CMAKE_FLAGS ?=

.PHONY: all install clean

all:
	cmake -S . -B $(BUILD) -G Ninja -DPG_CONFIG="$$(command -v $(PG_CONFIG))" $(CMAKE_FLAGS)
	cmake --build $(BUILD)

install: all
	DESTDIR="$(DESTDIR)" cmake --install $(BUILD)

clean:
	rm -rf $(BUILD)
