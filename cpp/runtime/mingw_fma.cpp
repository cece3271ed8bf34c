// MinGW-w64's own fma is inexact, and extended precision takes the rounding error of a product from
// fma(a, b, -a b). This one replaces it at link time, and is exact for that use.
#ifdef __MINGW64__
#include <cmath>

extern "C" double fma(double a, double b, double c) {
#ifdef __FMA__
  asm("vfmadd231sd %2, %1, %0" : "+x"(c) : "x"(a), "x"(b));
  return c;
#else  // Dekker's product, from halves of 26 bits
  const auto upper = [](double x) {
    const double spread = x * (0x1p27 + 1);
    return spread - (spread - x);
  };
  const double product = a * b;
  const double a1 = upper(a);
  const double b1 = upper(b);
  const double lost = a1 * b1 - product + a1 * (b - b1) + (a - a1) * b1 + (a - a1) * (b - b1);
  return product + c + (std::isfinite(lost) ? lost : 0);
#endif
}
#endif
