/* Skips the state transition, which dominates the cost of a row, for most rows.
 *
 * The state is expressed in a reference basis: that of the last row at which it was propagated (a
 * "rebase"). Until the next rebase, a row with the transition Psi since then uses Psi' U and Psi^-1
 * V as its loadings. A rebase occurs before any mode has decayed by a factor e, so the inverse is
 * well conditioned. */
#ifndef SPLEAF_STACKED_REFERENCE_BASIS_H
#define SPLEAF_STACKED_REFERENCE_BASIS_H

#include "model/records.h"
#include "vector/simd.h"

enum { MAX_REBASE_INTERVAL = 64, MAX_STACKED_CELL = 3 };

/* For each position, writes the time since the last rebase to `elapsed_times`, and 1 (rebase) or 0
 * to `rebases`. Returns the number of rebases. */
static int64_t schedule_rebases(const model *m, double *elapsed_times, double *rebases) {
  double max_rate = 0, elapsed = 0;
  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++) {
    if (b->calibration != NONE) continue;
    const factor f = read_factor(m, b->factors); /* one factor: a product exceeds the cell size */
    max_rate = fmax(max_rate, fabs(f.decay) + (f.w < 0 ? f.root : 0));
  }
  int64_t count = 0;
  for (int64_t i = 0; i < m->n; i++) {
    elapsed += m->steps[i];
    bool needs_rebase = i % MAX_REBASE_INTERVAL == 0 || !(elapsed * max_rate <= 1);
    for (int c = 0; c < m->calibration_count; c++) needs_rebase |= m->codes[c * m->n + i] & 1;
    if (elapsed_times) elapsed_times[i] = elapsed, rebases[i] = needs_rebase;
    if (needs_rebase) elapsed = 0, count++;
  }
  return count;
}

#define UNROLL UNROLL_UP_TO(3)
#define FOR_SQUARE(i, j) \
  FOR(i, c)              \
    FOR(j, c)

typedef vec stack_vector[MAX_STACKED_CELL];
typedef stack_vector stack_square[MAX_STACKED_CELL];

/* `psi` and `inverse` are the identity in the lanes set in `rebases`. */
INLINE void read_basis(int c, const model_block *b, record_layout layout, const vec *record,
                       bits rebases, stack_square psi, stack_square inverse) {
  FOR_SQUARE(i, j)
    psi[i][j] = blend(rebases, splat(i == j), record[get_phi_field(b, layout, i, j)]);
  if (c == 2) {
    const vec scale = 1 / (psi[0][0] * psi[1][1] - psi[0][1] * psi[1][0]);
    FOR_SQUARE(i, j) inverse[i][j] = scale * (i == j ? psi[i][j] : -psi[i][j]);
    return;
  }
  const vec scale = 1 / psi[0][0]; /* sizes 1 and 3 are triangular: Psi(-t), rescaled */
  FOR_SQUARE(i, j) inverse[i][j] = scale * scale * ((i + j) % 2 ? -psi[i][j] : psi[i][j]);
}

INLINE void transform_loadings(int c, const model_block *b, record_layout layout, vec *record,
                               stack_square psi, stack_square inverse) {
  stack_vector U, V;
  FOR(i, c) U[i] = V[i] = splat(0);
  FOR_SQUARE(i, j) {
    U[i] += psi[j][i] * record[layout.U + b->offset + j];
    V[i] += inverse[i][j] * record[layout.V + b->offset + j];
  }
  FOR(i, c) record[layout.U + b->offset + i] = U[i], record[layout.V + b->offset + i] = V[i];
}

/* The adjoint of `transform_loadings`. A dense adjoint record has the same layout as the record. */
INLINE void pull_back_transform(int c, const model_block *b, record_layout layout,
                                const vec *record, stack_square psi, stack_square inverse,
                                stack_square psi_bar, vec *bar) {
  stack_vector U, U_bar, V_bar;
  FOR(i, c) U[i] = U_bar[i] = V_bar[i] = splat(0);
  FOR_SQUARE(i, j) {
    U[i] += inverse[j][i] * record[layout.U + b->offset + j];
    U_bar[i] += psi[i][j] * bar[layout.U + b->offset + j];
    V_bar[i] += inverse[j][i] * bar[layout.V + b->offset + j];
  }
  FOR_SQUARE(i, j)
    psi_bar[i][j] +=
        U[i] * bar[layout.U + b->offset + j] - V_bar[i] * record[layout.V + b->offset + j];
  FOR(i, c) bar[layout.U + b->offset + i] = U_bar[i], bar[layout.V + b->offset + i] = V_bar[i];
}

/* Transforms `first` and the following blocks that share its transition. Those get a copy of Phi
 * only at a rebase; `first` gets the summed adjoint. Returns the block after the group. */
INLINE const model_block *transform_block_group(int c, const model_block *first,
                                                const model_block *end, record_layout layout,
                                                vec *record, bits rebases, vec *bar) {
  const bool no_rebase = all_lanes(~rebases);
  const model_block *b = first;
  stack_square psi, inverse, psi_bar, phi_bar;
  read_basis(c, first, layout, record, rebases, psi, inverse);
  FOR_SQUARE(i, j) psi_bar[i][j] = phi_bar[i][j] = splat(0);
  do {
    if (bar) {
      pull_back_transform(c, b, layout, record, psi, inverse, psi_bar, bar);
      if (!no_rebase)
        FOR_SQUARE(i, j) phi_bar[i][j] += bar[get_phi_field(b, layout, i, j)];
    } else {
      transform_loadings(c, b, layout, record, psi, inverse);
      if (!no_rebase && b->shares_transition) copy_transitions(first, b, layout, record, 1);
    }
  } while (++b < end && b->shares_transition);
  if (bar)
    FOR_SQUARE(i, j)
      bar[get_phi_field(first, layout, i, j)] = blend(rebases, phi_bar[i][j], psi_bar[i][j]);
  return b;
}

/* Transforms one step's record to the reference basis or, if `bar` is not NULL, pulls `bar`
 * back. */
static void transform_record(const model *m, record_layout layout, vec *record, bits rebases,
                             vec *bar) {
#define TRANSFORM(c) transform_block_group(c, b, end, layout, record, rebases, bar)
  for (const model_block *b = m->blocks, *end = b + m->block_count; b < end;)
    b = b->calibration != NONE ? b + 1
        : b->size == 1         ? TRANSFORM(1)
        : b->size == 2         ? TRANSFORM(2)
                               : TRANSFORM(3);
#undef TRANSFORM
}

#undef FOR_SQUARE
#undef UNROLL

#endif
