/* The special functions of priors that C lacks, or whose version in C writes to a global. */
#ifndef SPLEAF_SCALARS_SPECIAL_H
#define SPLEAF_SCALARS_SPECIAL_H

#include <math.h>

#define SPECIAL_PI 3.14159265358979323846
#define MIN_ASYMPTOTIC_X 15 /* from here on, the series below reach double precision */

/* ln |Gamma(x)|, by Stirling's series after the recurrence Gamma(x + 1) = x Gamma(x). */
static double log_gamma(double x) {
  if (isinf(x)) return x;
  if (x <= 0 && x == floor(x)) return INFINITY;
  if (x < 0) return log(SPECIAL_PI / fabs(sin(SPECIAL_PI * (x - round(x))))) - log_gamma(1 - x);
  double product = 1;
  for (; x < MIN_ASYMPTOTIC_X; x++) product *= x;
  const double y = 1 / (x * x);
  const double series = 1. / 12 - y * (1. / 360 - y * (1. / 1260 - y * (1. / 1680 - y / 1188)));
  return (x - 0.5) * log(x) - x + log(2 * SPECIAL_PI) / 2 + series / x - log(product);
}

/* The derivative of `log_gamma`, by the same method. */
static double digamma(double x) {
  if (x <= 0 && x == floor(x)) return x == 0 ? -1 / x : NAN;
  if (x < 0) return digamma(1 - x) - SPECIAL_PI / tan(SPECIAL_PI * (x - round(x)));
  double sum = 0;
  for (; x < MIN_ASYMPTOTIC_X; x++) sum += 1 / x;
  const double y = 1 / (x * x);
  const double series = 1. / 12 - y * (1. / 120 - y * (1. / 252 - y * (1. / 240 - y / 132)));
  return log(x) - 0.5 / x - y * series - sum;
}

/* exp(x^2) erfc(x). Where erfc would underflow, its continued fraction has converged. */
static double scaled_erfc(double x) {
  if (!(x > MIN_ASYMPTOTIC_X)) return exp(x * x) * erfc(x);
  double fraction = x;
  for (int k = 12; k > 0; k--) fraction = x + 0.5 * k / fraction;
  return 1 / (sqrt(SPECIAL_PI) * fraction);
}

#endif
