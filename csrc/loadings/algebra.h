/* Functions of a block's generator G, with their derivative along one parameter.
 *
 * G = N_1 + N_2 + ... - decay, where each factor's N has N^2 = q (an oscillator) or N^3 = 0. Every
 * function of G is a combination of the products of their powers. Those commute, so it is held as
 * one coefficient for each, which is also its first row. */
#ifndef SPLEAF_LOADINGS_ALGEBRA_H
#define SPLEAF_LOADINGS_ALGEBRA_H

#include <math.h>
#include <string.h>

#include "model/model.h"

typedef double dual __attribute__((vector_size(16))); /* a value and its derivative */

static inline dual multiply_duals(dual a, dual b) { return a[0] * b + (dual){0, a[1] * b[0]}; }

typedef struct {
  int left, right, target;
  dual weight;
} basis_product;

typedef struct {
  int size, factors, kinds[MAX_FACTORS], strides[MAX_FACTORS], product_count;
  dual decay, q[MAX_FACTORS];
  basis_product *products; /* capacity size^2 */
} algebra;

static inline void tabulate_products(algebra *A) {
  A->product_count = 0;
  for (int i = 0; i < A->size; i++)
    for (int j = 0; j < A->size; j++) {
      basis_product p = {i, j, 0, {1, 0}};
      bool vanishes = false;
      for (int f = 0; f < A->factors; f++) {
        const int kind = A->kinds[f], power = i / A->strides[f] % kind + j / A->strides[f] % kind;
        if (power >= kind)
          p.weight = multiply_duals(p.weight, A->q[f]), vanishes |= kind != OSCILLATOR;
        p.target += power % kind * A->strides[f];
      }
      if (!vanishes) A->products[A->product_count++] = p;
    }
}

static inline void set_scalar(const algebra *A, double number, dual *x) {
  for (int k = 0; k < A->size; k++) x[k] = (dual){k ? 0 : number, 0};
}

/* sum += scale x y. `sum` must not alias `x` or `y`. */
static inline void add_algebra_product(const algebra *A, double scale, const dual *x, const dual *y,
                                       dual *restrict sum) {
  for (const basis_product *p = A->products; p < A->products + A->product_count; p++)
    sum[p->target] += multiply_duals(scale * p->weight, multiply_duals(x[p->left], y[p->right]));
}

/* x *= y; `y` may alias `x`. */
static inline void multiply_in_place(const algebra *A, dual *x, const dual *y) {
  dual product[MAX_RANK];
  set_scalar(A, 0, product);
  add_algebra_product(A, 1, x, y, product);
  for (int k = 0; k < A->size; k++) x[k] = product[k];
}

enum { TAYLOR_TERMS = 16 }; /* enough for arguments up to 1/2 */

typedef struct {
  double radius; /* an upper bound on the spectral radius */
  dual *powers;  /* (G/radius)^k/k!, for k < TAYLOR_TERMS */
} generator;

static inline void tabulate_powers(const algebra *A, const dual *G, double radius, generator *g) {
  g->radius = radius + 1e-20;
  set_scalar(A, 1, g->powers);
  for (int k = 1; k < TAYLOR_TERMS; k++) {
    dual *power = g->powers + k * A->size;
    set_scalar(A, 0, power);
    add_algebra_product(A, 1 / (k * g->radius), power - A->size, G, power);
  }
}

/* exp(G x), and the means of exp(G u) over 0 < u < x with weights 1 and (1 - u/x). */
typedef struct {
  dual end[MAX_RANK], mean[MAX_RANK], ramp[MAX_RANK];
} integrals;

/* Taylor series on a short interval, then repeated doubling, which avoids cancellation at any x. */
static inline void integrate_exponential(const algebra *A, const generator *g, double x,
                                         integrals *out) {
  double y = g->radius * x;
  int doublings = 0;
  for (; fabs(y) > 0.5 && isfinite(y); y /= 2) doublings++;
  for (int k = 0; k < A->size; k++) {
    dual end = {0}, mean = {0}, ramp = {0};
#pragma GCC unroll 16
    for (int p = TAYLOR_TERMS - 1; p >= 0; p--) {
      const dual term = g->powers[p * A->size + k];
      end = end * y + term;
      mean = mean * y + 1. / (p + 1) * term;
      ramp = ramp * y + 1. / ((p + 1) * (p + 2)) * term;
    }
    out->end[k] = end, out->mean[k] = mean, out->ramp[k] = ramp;
  }
  while (doublings--) {
    dual half[MAX_RANK];
    for (int k = 0; k < A->size; k++) out->ramp[k] *= 0.5, half[k] = 0.5 * out->mean[k];
    add_algebra_product(A, 1, half, half, out->ramp);
    for (int k = 0; k < A->size; k++) out->mean[k] = half[k];
    add_algebra_product(A, 1, half, out->end, out->mean);
    multiply_in_place(A, out->end, out->end);
  }
}

#endif
