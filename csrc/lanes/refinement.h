/* Iterative refinement of the states at the segment boundaries.
 *
 * The boundary formulas are exact, but lose more digits than the recursion when the signal is
 * smooth and far above the noise. A discontinuity in the adjoints matters most: gradients are small
 * differences of terms the size of S, which cancel only if B is continuous. So each lane's final
 * state is compared with the next lane's initial state, and mismatches are removed by Newton steps,
 * with the boundary's K E' as the Jacobian. Each step makes one more lane exact regardless of the
 * Jacobian's accuracy, so LANES - 1 steps reproduce the serial recursion. */
#ifndef SPLEAF_LANES_REFINEMENT_H
#define SPLEAF_LANES_REFINEMENT_H

#include "lanes/boundaries.h"
#include "lanes/matrix.h"
#include "vector/simd.h"

typedef struct {
  vec mismatch, weight;
} discrepancy;

/* Returns the mask of lanes whose final (S, f) matches the next boundary. Mismatches are weighted
 * by N, and compared with the effect of rounding S. `max_weight` receives the largest weight. */
static bits compare_boundary_states(const boundary_set *boundaries, int64_t tile, const vec *state,
                                    double *max_weight) {
  const boundary end = get_boundary(boundaries, tile * LANES + 1);
  discrepancy S = {{0}, splat(boundaries->rows)}, f = {{0}, splat(1)};
  bits identical = ~(bits){0};
  for (int i = 0; i < boundaries->rank; i++) {
    vec N = {0};
    for (int j = 0; j <= i; j++) {
      const vec value = state[boundaries->indices[i * boundaries->rank + j]];
      const vec mismatch =
          value - gather_lanes(boundaries, &MATRIX_AT(end.S, boundaries->width, i, j));
      N = abs_v(gather_lanes(boundaries, &MATRIX_AT(end.N, boundaries->width, i, j)));
      S.mismatch += N * abs_v(mismatch), S.weight += N * abs_v(value);
      identical &= (bits)(mismatch == 0);
    }
    const vec value = state[boundaries->matrix_size + i],
              mismatch = value - gather_lanes(boundaries, end.f + i);
    f.mismatch += N * mismatch * mismatch, f.weight += N * value * value;
    identical &= (bits)(mismatch == 0);
  }
  *max_weight = 0;
  for (int lane = 0; lane < LANES; lane++)
    if (!(S.weight[lane] <= *max_weight)) *max_weight = S.weight[lane];
  const vec tolerance = 1e-13 * S.weight;
  return identical |
         ((bits)(S.mismatch <= tolerance) & (bits)(f.mismatch <= tolerance * tolerance * f.weight) &
          (bits)(tolerance < 1));
}

/* Whether each lane's final (B, g) matches `ends`, the initial value of the preceding lane. */
static bool are_adjoints_continuous(const boundary_set *boundaries, int64_t tile, const vec *ends,
                                    const vec *final_states) {
  const boundary start = get_boundary(boundaries, tile * LANES);
  const double absolute_tolerance = 3e-11 * (boundaries->rows < 100 ? boundaries->rows : 100);
  discrepancy total = {{0}, {0}};
  bits identical = ~(bits){0};
  vec *scale = boundaries->scratch;
  for (int i = 0; i < boundaries->rank; i++) {
    scale[i] =
        sqrt_v(abs_v(gather_lanes(boundaries, &MATRIX_AT(start.S, boundaries->width, i, i))));
    for (int j = 0; j <= i + 1; j++) { /* the entries of B in this row, then g */
      const int index =
          j <= i ? boundaries->indices[i * boundaries->rank + j] : boundaries->matrix_size + i;
      const vec size =
          j <= i ? scale[i] * scale[j] : abs_v(gather_lanes(boundaries, start.f + i)) + scale[i];
      const vec mismatch =
          final_states[index] - slide_up(splat(final_states[index][0]), ends[index]);
      total.mismatch += size * abs_v(mismatch), total.weight += size * abs_v(final_states[index]);
      identical &= (bits)(mismatch == 0);
    }
  }
  return all_lanes(identical | (bits)(total.mismatch <= absolute_tolerance + 1e-14 * total.weight));
}

/* A perturbation of (S, f) at a segment's start, or of (B, g) at its end. */
typedef struct {
  vec *matrix;
  double *vector;
  bool is_nonzero;
} perturbation;

/* Propagates the perturbation `d` through one segment. */
static void propagate_perturbation(const boundary_set *boundaries, boundary segment_start,
                                   bool reverse, bool gradient, perturbation *d) {
  const int r = boundaries->rank, w = boundaries->width;
  vec *map = boundaries->scratch + (r + 1) * w, *product = map + r * w; /* d becomes map' d map */
  double *input = (double *)(product + r * w);
  memset(map, 0, sizeof(vec) * (size_t)(2 * r * w));
  for (int i = 0; i < r; i++) {
    input[i] = d->vector[i];
    for (int j = 0; j < r; j++) {
      MATRIX_AT(map, w, i, j) =
          reverse ? MATRIX_AT(segment_start.KE, w, j, i) : MATRIX_AT(segment_start.KE, w, i, j);
      if (!reverse) input[i] -= MATRIX_AT(d->matrix, w, i, j) * segment_start.q[j];
    }
  }
  add_product(r, r, false, UNTRANSPOSED(d->matrix, w), map, product);
  memset(d->matrix, 0, sizeof(vec) * (size_t)((r + 1) * w));
  add_product(r, r, false, TRANSPOSED(map, w), product, d->matrix);
  for (int i = 0; i < r; i++)
    for (int j = 0; j < r; j++) d->vector[j] += MATRIX_AT(map, w, i, j) * input[i];
  for (int i = 0; reverse && gradient && i < r; i++)
    for (int j = 0; j < r; j++)
      MATRIX_AT(d->matrix, w, i, j) -=
          segment_start.q[i] * d->vector[j] + d->vector[i] * segment_start.q[j];
}

/* Sets each lane's initial state (if `reverse`, its end adjoint) to the predicted final state of
 * the adjacent lane. */
static void apply_newton_step(const boundary_set *boundaries, int64_t tile, bool reverse,
                              bool gradient, const vec *final_states, vec *starts) {
  const int r = boundaries->rank, w = boundaries->width;
  perturbation d = {boundaries->scratch, (double *)(boundaries->scratch + r * w), false};
  for (int k = 0; k + 1 < LANES; k++) {
    const int from = reverse ? LANES - 1 - k : k, to = reverse ? from - 1 : from + 1;
    if (d.is_nonzero)
      propagate_perturbation(boundaries, get_boundary(boundaries, tile * LANES + from), reverse,
                             gradient, &d);
    else
      memset(d.matrix, 0, sizeof(vec) * (size_t)((r + 1) * w));
    d.is_nonzero = false;
    for (int i = 0; i < r; i++)
      for (int j = 0; j <= i + 1; j++) {
        const int index = j <= i ? boundaries->indices[i * r + j] : boundaries->matrix_size + i;
        double *entry = j <= i ? &MATRIX_AT(d.matrix, w, i, j) : d.vector + i;
        const double target = final_states[index][from] + *entry;
        *entry = target - starts[index][to];
        d.is_nonzero |= *entry != 0;
        starts[index][to] = target;
        if (j < i)
          MATRIX_AT(d.matrix, w, j, i) = *entry,
                                    starts[boundaries->indices[j * r + i]][to] = target;
      }
  }
}

#endif
