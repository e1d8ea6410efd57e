add_library(fieldfit_core STATIC
  fieldfit/covariance/bessel.cpp
  fieldfit/covariance/covariance.cpp
  fieldfit/geometry/distances.cpp
  fieldfit/geometry/layout.cpp
  fieldfit/geometry/tree.cpp
  fieldfit/gmrf/dissection.cpp
  fieldfit/gmrf/frontal.cpp
  fieldfit/gmrf/interpolation.cpp
  fieldfit/gmrf/precision.cpp
  fieldfit/kriging/error_map.cpp
  fieldfit/kriging/local_kriging.cpp
  fieldfit/kriging/pyramid.cpp
  fieldfit/kriging/summary.cpp
  fieldfit/kriging/tree_summary.cpp
  fieldfit/lattice/cg.cpp
  fieldfit/lattice/jumps.cpp
  fieldfit/lattice/patch_factor.cpp
  fieldfit/lattice/patches.cpp
  fieldfit/lattice/polynomials.cpp
  fieldfit/lattice/probes.cpp
  fieldfit/lattice/system.cpp
  fieldfit/lattice/toeplitz.cpp
  fieldfit/runtime/block.cpp
  fieldfit/runtime/buffer.cpp
  fieldfit/runtime/parallel.cpp
  fieldfit/series/kalman.cpp
  fieldfit/series/markov.cpp
  fieldfit/series/states.cpp
  fieldfit/series/waves.cpp
  fieldfit/simd/dispatch.cpp
  fieldfit/tapered/sparse_cholesky.cpp
  fieldfit/vecchia/factor.cpp
  fieldfit/vecchia/pattern.cpp
  fieldfit/vecchia/regression.cpp
  fieldfit/vecchia/scoring.cpp
  fieldfit/vecchia/search_lattice.cpp
  fieldfit/vecchia/search_points.cpp
  fieldfit/vecchia/slab.cpp)
target_sources(fieldfit_core PRIVATE
  fieldfit/runtime/platform_$<IF:$<PLATFORM_ID:Windows>,windows,posix>.cpp)
target_include_directories(fieldfit_core PUBLIC .)
target_include_directories(fieldfit_core SYSTEM PUBLIC "${EIGEN_INCLUDE}")
target_link_libraries(fieldfit_core PUBLIC Threads::Threads)
target_compile_options(fieldfit_core PRIVATE -Wall -Wextra -fno-math-errno)

function(add_instruction_set name)
  add_library(fieldfit_${name} OBJECT fieldfit/simd/kernels.cpp)
  target_include_directories(fieldfit_${name} PRIVATE .)
  target_compile_definitions(fieldfit_${name} PRIVATE FIELDFIT_SET=${name})
  target_compile_options(fieldfit_${name} PRIVATE -Wall -Wextra -fno-math-errno -ffp-contract=fast
    -fno-tree-vectorize ${ARGN})  # the vectors are written out; the compiler's own are slower
  target_sources(fieldfit_core PRIVATE $<TARGET_OBJECTS:fieldfit_${name}>)
endfunction()

add_instruction_set(baseline)

# The compiler knows the target; CMAKE_SYSTEM_PROCESSOR names the host when a Mac builds for the
# other kind of Mac.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" FIELDFIT_TARGETS_X86)
if(FIELDFIT_TARGETS_X86)
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC does not align Windows' stack for the wide vectors that it spills there.
    set(unaligned -Wa,-muse-unaligned-vector-move)
  endif()
  target_compile_definitions(fieldfit_core PRIVATE FIELDFIT_X86)
  add_instruction_set(avx2 -mavx2 -mfma ${unaligned})
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma ${unaligned})
endif()

if(FIELDFIT_TESTS OR FIELDFIT_BENCHMARKS)
  add_library(fieldfit_fixtures INTERFACE)
  target_link_libraries(fieldfit_fixtures INTERFACE fieldfit_core)
  if(NOT CMAKE_CROSSCOMPILING)
    find_library(FFTW_LIBRARY fftw3 REQUIRED)
    target_link_libraries(fieldfit_fixtures INTERFACE "${FFTW_LIBRARY}")
    target_compile_definitions(fieldfit_fixtures INTERFACE FIELDFIT_FFTW)
  endif()
endif()

if(FIELDFIT_TESTS)
  if(CMAKE_CROSSCOMPILING)
    set(GOOGLETEST_SOURCES /usr/src/googletest CACHE PATH "GoogleTest, to be built for the target")
    set(BUILD_GMOCK OFF CACHE BOOL "")
    add_subdirectory("${GOOGLETEST_SOURCES}" googletest EXCLUDE_FROM_ALL)
  else()
    find_package(GTest REQUIRED)
  endif()
  add_executable(core_tests tests/test_gmrf.cpp tests/test_kernels.cpp tests/test_parallel.cpp
    tests/test_systems.cpp)
  target_link_libraries(core_tests PRIVATE fieldfit_fixtures GTest::gtest_main)
endif()
