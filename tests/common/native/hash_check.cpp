// Hashes with one kernel outside Python: each pair of lengths, input and seed on its standard input.
#include <cstdio>
#include <vector>

#include "amplify/toeplitz.hpp"

using namespace keymend;

int main() {
  for (uint64_t bits[2]; std::fread(bits, sizeof bits, 1, stdin);) {
    std::vector<uint8_t> input((bits[0] + 7) / 8), seed((bits[0] + 6) / 8), output((bits[1] + 7) / 8);
    for (auto* string : {&input, &seed})
      for (uint8_t& byte : *string) byte = uint8_t(std::getchar());
    amplify::hash(amplify::Kernel::KERNEL, {input.data(), seed.data(), bits[0], bits[1]}, 0, bits[1],
                  output.data());
    for (uint8_t byte : output) std::putchar(byte);
  }
}
