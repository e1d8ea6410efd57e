add_library(fieldfit_core STATIC
  fieldfit/bessel.cpp
  fieldfit/block.cpp
  fieldfit/buffer.cpp
  fieldfit/cg.cpp
  fieldfit/covariance.cpp
  fieldfit/factor.cpp
  fieldfit/layout.cpp
  fieldfit/local_kriging.cpp
  fieldfit/parallel.cpp
  fieldfit/pattern.cpp
  fieldfit/probes.cpp
  fieldfit/regression.cpp
  fieldfit/search_lattice.cpp
  fieldfit/search_points.cpp
  fieldfit/simd/dispatch.cpp
  fieldfit/sparse_cholesky.cpp
  fieldfit/summary.cpp
  fieldfit/system.cpp
  fieldfit/toeplitz.cpp
  fieldfit/tree.cpp)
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
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(fieldfit_core PRIVATE FIELDFIT_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
endif()

if(FIELDFIT_TESTS OR FIELDFIT_BENCHMARKS)
  find_library(FFTW_LIBRARY fftw3 REQUIRED)
  add_library(fieldfit_fixtures INTERFACE)
  target_link_libraries(fieldfit_fixtures INTERFACE fieldfit_core "${FFTW_LIBRARY}")
endif()

if(FIELDFIT_TESTS)
  find_package(GTest REQUIRED)
  add_executable(core_tests tests/test_kernels.cpp tests/test_parallel.cpp tests/test_systems.cpp)
  target_link_libraries(core_tests PRIVATE fieldfit_fixtures GTest::gtest_main)
endif()
