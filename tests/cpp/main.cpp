// The tests of what Python cannot reach.
#include <cstdio>
#include <cstdlib>
#include <new>

#include "testing.hpp"

namespace {
thread_local long allocation_count = 0;
}  // namespace

[[gnu::noinline]] void* operator new(std::size_t size) {
  ++allocation_count;
  if (void* memory = std::malloc(size)) return memory;
  throw std::bad_alloc();
}
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, std::size_t /*size*/) noexcept {
  std::free(memory);
}

long koopset::testing::allocations() { return allocation_count; }

int main() {
  using koopset::testing::Test;
  int failures = 0;
  for (const Test* test = Test::first; test != nullptr; test = test->next) {
    try {
      test->body();
      std::printf("ok      %s\n", test->name);
    } catch (const std::exception& error) {
      std::printf("FAILED  %s: %s\n", test->name, error.what());
      ++failures;
    }
  }
  return failures == 0 && Test::first != nullptr ? EXIT_SUCCESS : EXIT_FAILURE;
}
