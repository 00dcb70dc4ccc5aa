cmake_minimum_required(VERSION 3.18)
project(keymend LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(native ${CMAKE_CURRENT_SOURCE_DIR}/common/native)
file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${native}/*.cpp)
file(GLOB kernels CONFIGURE_DEPENDS ${native}/*/kernel.cpp)
list(REMOVE_ITEM sources ${kernels})
include_directories(${native})
nanobind_add_module(_native NOMINSIZE ${sources})

# A folder's kernel.cpp is compiled once for each instruction set, and one is chosen at run time.
function(add_kernel name)
  add_library(kernel_${name} OBJECT ${kernels})
  target_compile_definitions(kernel_${name} PRIVATE KEYMEND_VECTOR_HEADER="vector/${name}.hpp"
    KEYMEND_KERNEL_SYMBOL=kernel_${name} KEYMEND_KERNEL_NAME="${name}")
  target_compile_options(kernel_${name} PRIVATE -Wno-psabi ${ARGN})
  target_link_libraries(_native PRIVATE kernel_${name})
endfunction()

add_kernel(portable -O2 -DKEYMEND_KEEP_SMALL)  # or it would take as long to compile as all the rest
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_kernel(avx2 -mavx2 -mpopcnt -mpclmul)
  add_kernel(avx512 -mavx512f -mavx512bw -mpopcnt -mpclmul)
  set(kernels ${native}/amplify/kernel.cpp)  # only the hash gains from the wide carry-less multiplier
  add_kernel(avx2_wide -mavx2 -mpclmul -mvpclmulqdq)
  add_kernel(avx512_wide -mavx512f -mavx512bw -mpclmul -mvpclmulqdq)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64")
  add_kernel(neon -march=armv8-a+crypto)
endif()

install(TARGETS _native LIBRARY DESTINATION keymend/common)
