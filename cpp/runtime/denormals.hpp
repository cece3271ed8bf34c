// Powers of a stable matrix underflow into denormals, which most CPUs handle in slow microcode.
#pragma once

#include <cstdint>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace koopset {

// Sets this thread's flush-to-zero mode for one scope, and then restores it.
class FlushDenormals {
 public:
  explicit FlushDenormals(bool flush = true) : saved_(read()) {
    write(flush ? saved_ | kMask : saved_ & ~kMask);
  }
  ~FlushDenormals() { write(saved_); }
  FlushDenormals(const FlushDenormals&) = delete;
  FlushDenormals& operator=(const FlushDenormals&) = delete;

 private:
#if defined(__SSE2__)
  static constexpr std::uint64_t kMask = 0x8040;  // FTZ and DAZ
  static std::uint64_t read() { return _mm_getcsr(); }
  static void write(std::uint64_t mode) { _mm_setcsr(static_cast<unsigned>(mode)); }
#else  // 64-bit ARM cores handle denormals at full speed
  static constexpr std::uint64_t kMask = 0;
  static std::uint64_t read() { return 0; }
  static void write(std::uint64_t /*mode*/) {}
#endif
  std::uint64_t saved_;
};

}  // namespace koopset
