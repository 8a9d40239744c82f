/* One row of the stacked engine, forward and reverse, for cells of a constant size c.
 *
 * Each lane holds one cell. A vector of the state is c fields, and Phi is c x c fields, of `width`
 * vectors each. A matrix is stored in full: for each vector of cells q, for each cell p, the c x c
 * vectors of entries ((p, i), (q, j)). So a product with it sums over p, and never across lanes. */
#ifndef SPLEAF_STACKED_PASSES_H
#define SPLEAF_STACKED_PASSES_H

#include "model/pivot.h"
#include "model/shape.h"
#include "stacked/reference_basis.h"
#include "vector/simd.h"

typedef struct {
  int cells, width;
  int vector, matrix; /* their sizes, in vectors */
} stack;

INLINE stack make_stack(int c, int cells, int width) {
  return (stack){cells, width, c * width, c * c * cells * width};
}

/* A row stores U, V and Phi in that order, as does its adjoint. */
INLINE int get_row_size(int c, stack st) { return (c + 2) * st.vector; }

/* A row's result: f, Y, and a vector that starts with z and 1/D. Its update of S and f is deferred
 * to the next row. */
INLINE int get_row_result_size(stack st) { return 2 * st.vector + 1; }

#define UNROLL UNROLL_UP_TO(3)
#define FOR_SQUARE(i, j) \
  FOR(i, c)              \
    FOR(j, c)
#define FIELD(fields, k) (fields)[(k) * st.width + q]
#define ENTRY(fields, k) ((const double *)((fields) + (k) * st.width))[p]

/* S += sign Y Y'/D, with Y and D from `row_result`. */
INLINE void update_stack(int c, stack st, const vec *restrict row_result, double sign,
                         vec *restrict S) {
  const vec *Y = row_result + st.vector;
  for (int q = 0; q < st.width; q++)
    for (int p = 0; p < st.cells; p++, S += c * c)
      FOR_SQUARE(i, j) S[i * c + j] += ENTRY(Y, i) * (FIELD(Y, j) * (sign * Y[st.vector][1]));
}

/* Entry (i, j) of a cell's Phi, or of its transpose. */
INLINE int get_cell_phi_field(int c, bool transposed, int i, int j) {
  return transposed ? j * c + i : i * c + j;
}

/* x = Phi x, or Phi' x if `transposed`. */
INLINE void propagate_stack(int c, stack st, const vec *restrict phi, bool transposed,
                            vec *restrict x) {
  for (int q = 0; q < st.width; q++) {
    stack_vector propagated;
    FOR(i, c) propagated[i] = splat(0);
    FOR_SQUARE(i, j)
      propagated[i] += FIELD(phi, get_cell_phi_field(c, transposed, i, j)) * FIELD(x, j);
    FOR(i, c) FIELD(x, i) = propagated[i];
  }
}

/* S = Phi S Phi'. If `transposed`, B = Phi' B Phi, and phi_bar += the diagonal cells of B Phi E. */
INLINE void propagate_stack_matrix(int c, stack st, const vec *restrict phi, bool transposed,
                                   vec *restrict S, const vec *restrict E, vec *restrict phi_bar) {
  for (int q = 0; q < st.width; q++) {
    stack_square bar;
    FOR_SQUARE(i, j) bar[i][j] = splat(0);
    for (int p = 0; p < st.cells; p++, S += c * c) {
      stack_square left;
      FOR_SQUARE(i, j) {
        left[i][j] = -splat(0);
        FOR(k, c) left[i][j] += ENTRY(phi, get_cell_phi_field(c, transposed, i, k)) * S[k * c + j];
      }
      FOR_SQUARE(i, j) {
        vec sum = -splat(0);
        FOR(k, c) sum += left[i][k] * FIELD(phi, get_cell_phi_field(c, transposed, j, k));
        S[i * c + j] = sum;
        if (!transposed) continue;
        FOR(k, c) bar[k][j] += left[i][k] * *E;
        E++;
      }
    }
    if (transposed)
      FOR_SQUARE(i, j) FIELD(phi_bar, i * c + j) += bar[i][j];
  }
}

/* Returns whether the pivot is valid. If `rebases`, `S_tape` receives S before the transition. */
INLINE bool step_stack_forward(int c, stack st, const vec *restrict row, double white,
                               double residual, bool rebases, vec *restrict S,
                               const vec *restrict previous, vec *restrict row_result,
                               vec *restrict S_tape) {
  const vec *U = row, *V = U + st.vector, *phi = V + st.vector, *Y_previous = previous + st.vector;
  vec *f = row_result, *Y = f + st.vector;
  const double z = Y_previous[st.vector][0], inverse = Y_previous[st.vector][1];
  for (int k = 0; k < st.vector; k++) f[k] = previous[k] + Y_previous[k] * (inverse * z);
  if (rebases) {
    update_stack(c, st, previous, 1, S);
    if (S_tape) memcpy(S_tape, S, sizeof(vec) * (size_t)st.matrix);
    propagate_stack_matrix(c, st, phi, false, S, NULL, NULL);
    propagate_stack(c, st, phi, false, f);
  }
  vec D = {0}, prediction = {0}, scale = {0};
  for (int q = 0; q < st.width; q++) {
    stack_square SU;
    stack_vector W;
    FOR(j, c) W[j] = FIELD(Y_previous, j) * (rebases ? 0 : inverse);
    FOR_SQUARE(i, j) SU[i][j] = splat(0);
    for (int p = 0; p < st.cells; p++, S += c * c)
      FOR_SQUARE(i, j) SU[i][j] += ENTRY(U, i) * (S[i * c + j] += ENTRY(Y_previous, i) * W[j]);
    FOR(j, c) {
      FOR(i, c - 1) SU[0][j] += SU[i + 1][j];
      FIELD(Y, j) = FIELD(V, j) - SU[0][j];
      D += FIELD(U, j) * FIELD(Y, j), prediction += FIELD(U, j) * FIELD(f, j);
      scale += abs_v(FIELD(U, j) * FIELD(V, j));
    }
  }
  const double pivot = white + lane_sum(D);
  Y[st.vector] = (vec){residual - lane_sum(prediction), 1 / pivot};
  return pivot > MIN_RELATIVE_PIVOT * (fabs(white) + lane_sum(scale)) && pivot < 0x1p1022;
}

/* Also undoes the update of S. `adjoints` holds B, g, and B Y for this row. `bar` is the row's lane
 * of its adjoint record, and `S_tape` is NULL unless the row is a rebase. */
INLINE void step_stack_reverse(int c, stack st, const vec *restrict row, vec *restrict S,
                               const vec *restrict previous, const vec *restrict S_tape,
                               vec *restrict adjoints, vec *restrict row_bar,
                               double *restrict bar) {
  const vec *U = row, *phi = U + 2 * st.vector, *Y_previous = previous + st.vector;
  const vec *f = previous + get_row_result_size(st), *Y = f + st.vector;
  vec *B = adjoints, *g = B + st.matrix, *BY = g + st.vector;
  vec *U_bar = row_bar, *Y_bar = U_bar + st.vector, *phi_bar = Y_bar + st.vector;
  const double inverse = Y[st.vector][1], inverse_previous = Y_previous[st.vector][1];
  vec g_dot_Y = {0}, Y_B_Y = {0};
  for (int k = 0; k < st.vector; k++) g_dot_Y += g[k] * Y[k], Y_B_Y += BY[k] * Y[k];
  const row_pivot_adjoint pivot =
      compute_row_pivot_adjoint(inverse, Y[st.vector][0], lane_sum(g_dot_Y) * inverse,
                                lane_sum(Y_B_Y) * inverse * inverse, bar);
  for (int k = 0; k < st.vector; k++) {
    Y_bar[k] = BY[k] * inverse + g[k] * pivot.scaled + pivot.D_bar * U[k];
    g[k] += pivot.alpha * U[k];
  }
  for (int q = 0, offset = 0; q < st.width; q++) {
    stack_vector W, cell_U, cell_Y_bar, product, next;
    FOR(j, c) {
      W[j] = FIELD(Y_previous, j) * inverse_previous, next[j] = splat(0);
      cell_U[j] = FIELD(U, j), cell_Y_bar[j] = FIELD(Y_bar, j);
      product[j] = pivot.alpha * FIELD(f, j) + pivot.D_bar * FIELD(Y, j);
    }
    for (int p = 0; p < st.cells; p++, offset += c * c)
      FOR_SQUARE(i, j) {
        const int k = offset + i * c + j;
        B[k] = B[k] - ENTRY(Y_bar, i) * cell_U[j] - ENTRY(U, i) * cell_Y_bar[j];
        next[j] += ENTRY(Y_previous, i) * B[k];
        product[j] -= ENTRY(Y_bar, i) * S[k];
        S[k] -= ENTRY(Y_previous, i) * W[j];
      }
    FOR(j, c) FIELD(U_bar, j) = product[j], FIELD(BY, j) = next[j];
  }
  if (!S_tape) return;
  const double step = inverse_previous * Y_previous[st.vector][0];
  for (int q = 0; q < st.width; q++)
    FOR_SQUARE(i, j)
      FIELD(phi_bar, i * c + j) = FIELD(g, i) * (FIELD(previous, j) + FIELD(Y_previous, j) * step);
  propagate_stack_matrix(c, st, phi, true, B, S_tape, phi_bar);
  propagate_stack(c, st, phi, true, g);
  memcpy(S, S_tape, sizeof(vec) * (size_t)st.matrix);
  update_stack(c, st, previous, -1, S);
  for (int q = 0, offset = 0; q < st.width; q++) {
    FOR(j, c) FIELD(BY, j) = splat(0);
    for (int p = 0; p < st.cells; p++, offset += c * c)
      FOR_SQUARE(i, j) FIELD(BY, j) += ENTRY(Y_previous, i) * B[offset + i * c + j];
  }
}

#undef ENTRY
#undef FIELD
#undef FOR_SQUARE
#undef UNROLL

#endif
