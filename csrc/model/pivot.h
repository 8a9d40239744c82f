/* The tape layout and the adjoint of a row's pivot, shared by the lane and window engines. */
#ifndef SPLEAF_MODEL_PIVOT_H
#define SPLEAF_MODEL_PIVOT_H

#include "model/records.h"
#include "vector/simd.h"

/* A step's tape: 1/D, z, Y and, if `tapes_state`, S and f. */
enum { TAPE_INVERSE, TAPE_Z, TAPE_Y };

/* compute_`name`_adjoint takes 1/D, z, g.W and W'B W. It returns z/D, this row of C^-1 y, and the
 * adjoint of the row's white variance, and writes to the adjoint record `bar`, or one lane of
 * it. */
#define PIVOT_REVERSE(name, type)                                                                 \
  typedef struct {                                                                                \
    type scaled, alpha, D_bar;                                                                    \
  } name##_adjoint;                                                                               \
  INLINE name##_adjoint compute_##name##_adjoint(type inverse, type z, type gain, type curvature, \
                                                 type *bar) {                                     \
    name##_adjoint p = {.scaled = z * inverse};                                                   \
    p.alpha = p.scaled - gain;                                                                    \
    p.D_bar = 0.5 * (p.scaled * (p.alpha - gain) - inverse - curvature);                          \
    bar[RESIDUAL * sizeof(vec) / sizeof(type)] = -p.alpha;                                        \
    bar[WHITE * sizeof(vec) / sizeof(type)] = p.D_bar;                                            \
    return p;                                                                                     \
  }
PIVOT_REVERSE(pivot, vec)
PIVOT_REVERSE(row_pivot, double)
#undef PIVOT_REVERSE

#endif
