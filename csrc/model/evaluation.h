/* The request and result type that all engines share. */
#ifndef SPLEAF_MODEL_EVALUATION_H
#define SPLEAF_MODEL_EVALUATION_H

#include "vector/elementary.h"

/* The predictions for a row, also as fields of its adjoint record. */
enum { MEAN, VARIANCE, ONE_SIDED };

typedef struct {
  double log_likelihood; /* -inf unless the matrix is positive definite to working precision */
  /* If not NULL, for rows from `observed` on: mean, variance, and variance given earlier rows. */
  double *predictions[3];
  bool gradient;
  spleaf_array table; /* see lanes/table.h; empty if there is none */
} evaluation;

static double compute_gaussian_log_likelihood(double chi_square, double log_determinant,
                                              int64_t n) {
  const double value = -0.5 * (chi_square + log_determinant + (double)n * log(2 * PI));
  return isfinite(value) ? value : -INFINITY;
}

#endif
