/* Propagates a state from one row to the next, for the engines that process one row at a time. */
#ifndef SPLEAF_MODEL_PROPAGATION_H
#define SPLEAF_MODEL_PROPAGATION_H

#include "model/shape.h"
#include "vector/simd.h"

/* Up to this rank, a fixed shape keeps its state in registers. */
enum { MAX_FIXED_LEAF_RANK = 5 };

#define UNROLL UNROLL_UP_TO(5)

INLINE double dot(int count, const double *x, const double *y) {
  double sum = -0.0;
  FOR(k, count) sum += x[k] * y[k];
  return sum;
}

/* x <- Phi x, or Phi' x if `transposed`, for entries `stride` apart. */
INLINE void propagate_state(shape sh, const double *phi, bool transposed, double *x, int stride) {
  FOR_BLOCKS(sh, b, {
    double old[b.size];
    FOR(i, b.size) old[i] = x[(b.offset + i) * stride];
    FOR(i, b.size) {
      double sum = -0.0;
      FOR(j, b.size)
        sum += phi[transposed ? get_phi_index(b, j, i) : get_phi_index(b, i, j)] * old[j];
      x[(b.offset + i) * stride] = sum;
    }
  });
}

/* out = Phi x, or Phi' x if `transposed`, for `states` consecutive states with vector entries. */
INLINE void propagate_vectors(shape sh, const double *phi, bool transposed, int states,
                              const vec *x, vec *restrict out) {
  FOR_BLOCKS(sh, b, {
    FOR(s, states)
      FOR(i, b.size) {
        const int start = s * sh.rank + b.offset;
        vec sum = -splat(0);
        FOR(j, b.size)
          sum += phi[transposed ? get_phi_index(b, j, i) : get_phi_index(b, i, j)] * x[start + j];
        out[start + i] = sum;
}
});
}

#undef UNROLL

#endif
