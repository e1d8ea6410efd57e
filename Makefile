# Every target does its own set-up. It needs Python 3.11 or later and a C++20 compiler.
PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)

SOURCES := pyproject.toml CMakeLists.txt cpp/CMakeLists.txt \
	$(shell find cpp/fieldfit src python -type f -not -name '*.pyc' -not -name '*.so')
CPP := $(shell find cpp src bench -name '*.cpp' -o -name '*.hpp')

.PHONY: demo test test-long test-floors lint test-cpp test-threads bench-cpp bench papers wheel
.PHONY: portable test-clang test-aarch64 build-windows test-wine docs examples clean

demo: $(VENV)/installed-plot
	$(BIN)/fieldfit demo

# The processes share the cores, so each gets one thread unless a test asks for more.
test: $(VENV)/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n $(JOBS) -m "not long"

test-long: $(VENV)/installed-dev
	$(BIN)/pytest -n $(JOBS) -m long

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run -Werror $(CPP)
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache

# The manual as a site, in build/site. Any warning fails it.
docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

# Renews the output and the pictures of the manual's examples.
examples: $(VENV)/installed-dev
	$(BIN)/python docs/examples.py
	$(BIN)/fieldfit demo --plot docs/demo.png

# The same tests, on the oldest release of each dependency that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv build/floors
	sed -n '/^dependencies/,/^test = /p' pyproject.toml | grep -oE '"[A-Za-z][^"]*>=[^"]*"' \
	  | sed -E 's/"//g; s/\[.*\]//; s/>=([^,]*).*/==\1/' | sort -u > build/floors/floors.txt
	build/floors/bin/python -m pip install --quiet -r build/floors/floors.txt ".[test]"
	build/floors/bin/pytest -n $(JOBS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile ".[$*]"
	touch $@

# The C++ executables need libfftw3-dev, with libgtest-dev or libbenchmark-dev.
$(VENV)/build-tools: | $(BIN)/python
	$(BIN)/python -m pip install --quiet cmake ninja "cmeel-eigen>=3.4,<4"
	touch $@

cmake_build = $(BIN)/cmake -S . -B build/$(1) -G Ninja -DPython_EXECUTABLE=$(BIN)/python $(2) \
	&& $(BIN)/cmake --build build/$(1) -j $(JOBS)

test-cpp: $(VENV)/build-tools
	$(call cmake_build,address,-DFIELDFIT_TESTS=ON -DFIELDFIT_SANITIZE=address$(COMMA)undefined)
	build/address/cpp/core_tests --gtest_brief=1

# The thread sanitizer of older compilers fails under address randomization; not every container
# lets us turn that off.
FIXED_ADDRESSES = $(shell setarch -R true 2>/dev/null && echo setarch -R)

# The core's benchmarks are built beside these tests, to show that they still compile.
test-threads: $(VENV)/build-tools
	$(call cmake_build,thread,-DFIELDFIT_TESTS=ON -DFIELDFIT_BENCHMARKS=ON -DFIELDFIT_SANITIZE=thread)
	$(FIXED_ADDRESSES) build/thread/cpp/core_tests --gtest_brief=1

# The core on other compilers and systems. Besides libfftw3-dev and libgtest-dev, these need Debian's
# clang, g++-aarch64-linux-gnu, qemu-user and g++-mingw-w64-x86-64-posix.
portable: test-clang test-aarch64 build-windows

PORTABLE := -Wno-deprecated -DFIELDFIT_TESTS=ON -DCMAKE_CXX_FLAGS_RELEASE=-O2 -DCMAKE_BUILD_TYPE=Release

test-clang: $(VENV)/build-tools
	$(call cmake_build,clang,$(PORTABLE) -DCMAKE_C_COMPILER=clang -DCMAKE_CXX_COMPILER=clang++)
	build/clang/cpp/core_tests --gtest_brief=1

test-aarch64: $(VENV)/build-tools
	$(call cmake_build,aarch64,$(PORTABLE) --toolchain $(abspath cpp/toolchains/aarch64.cmake))
	qemu-aarch64 build/aarch64/cpp/core_tests --gtest_brief=1

build-windows: $(VENV)/build-tools
	$(call cmake_build,windows,$(PORTABLE) --toolchain $(abspath cpp/toolchains/windows.cmake))

# This one needs Wine too.
test-wine: build-windows
	WINEDEBUG=-all WINEPREFIX=$(abspath build/wine) wine build/windows/cpp/core_tests.exe --gtest_brief=1

bench-cpp: $(VENV)/build-tools
	$(call cmake_build,bench,-DFIELDFIT_BENCHMARKS=ON -DCMAKE_BUILD_TYPE=Release)
	for name in kernel product factor solve; do build/bench/bench/cpp/bench_$$name || exit; done

# From a wheel, in an environment like those of the peers. SECTIONS names some of them.
BENCH := build/benchmarks
$(BENCH)/installed: $(SOURCES)
	rm -rf $(BENCH)/wheel
	$(PYTHON) -m venv $(BENCH)/env
	$(BENCH)/env/bin/pip wheel --quiet --no-deps --wheel-dir $(BENCH)/wheel .
	$(BENCH)/env/bin/pip install --quiet --no-deps --force-reinstall $(BENCH)/wheel/*.whl
	$(BENCH)/env/bin/pip install --quiet "$$(ls $(BENCH)/wheel/*.whl)[all]"
	touch $@

bench: $(BENCH)/installed
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BENCH)/env/bin/python bench/run.py $(SECTIONS)

papers: $(VENV)/installed-dev
	$(BIN)/python bench/papers.py --workers $(JOBS)

wheel: | $(BIN)/python
	$(BIN)/python -m pip install --quiet build auditwheel patchelf
	$(BIN)/python -m build
	$(BIN)/auditwheel repair dist/*.whl

clean:
	rm -rf $(VENV) build dist wheelhouse

COMMA := ,
