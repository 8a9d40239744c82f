/* Gauss-Legendre rules on (0, 1). */
#ifndef SPLEAF_TRANSIT_QUADRATURE_H
#define SPLEAF_TRANSIT_QUADRATURE_H

#include "vector/elementary.h"

enum { MAX_NODES = 24 };

typedef struct {
  int count;
  double nodes[MAX_NODES], weights[MAX_NODES];
} quadrature_rule;

/* Newton's method on the Legendre polynomial, vectorised over the roots of one half. */
static void make_gauss_legendre(quadrature_rule *r, int count) {
  r->count = count;
  for (int first = 0; 2 * first < count; first += LANES) {
    vec x = {0}, derivative = {0};
    for (int lane = 0; lane < LANES; lane++)
      x[lane] = cos(PI * (first + lane + 0.75) / (count + 0.5));
    for (int iteration = 0; iteration < 5; iteration++) {
      vec previous = splat(1), value = x;
      for (int k = 1; k < count; k++) {
        const vec next = ((2 * k + 1) * x * value - k * previous) * (1. / (k + 1));
        previous = value;
        value = next;
      }
      derivative = count * (x * value - previous) / (x * x - 1);
      x -= value / derivative;
    }
    for (int lane = 0, j = first; lane < LANES && 2 * j < count; lane++, j++) {
      r->nodes[j] = (1 - x[lane]) / 2;
      r->nodes[count - 1 - j] = (1 + x[lane]) / 2;
      r->weights[j] = 1 / ((1 - x[lane] * x[lane]) * derivative[lane] * derivative[lane]);
      r->weights[count - 1 - j] = r->weights[j];
    }
  }
}

#endif
