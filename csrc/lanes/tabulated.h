/* The lane passes for a model with a table (see table.h), fully unrolled.
 *
 * Records hold only the white variance and the series. The tape has W instead of Y. The reverse
 * pass processes a whole segment, and sums the adjoint of v0 itself, into the job's scratch. */
#ifndef SPLEAF_LANES_TABULATED_H
#define SPLEAF_LANES_TABULATED_H

#include "lanes/job.h"
#include "lanes/table.h"
#include "model/shape.h"

#define UNROLL UNROLL_UP_TO(200)

/* If the adjoint of an alpha is needed, each 1x1 block also tapes its Y, and its f and its row of S
 * from before the update. */
enum { SINGLE_Y, SINGLE_F, SINGLE_S };
INLINE int get_single_tape_offset(shape sh, int k) {
  return TAPE_Y + sh.rank + k * (SINGLE_S + sh.rank);
}

/* (x, y) <- M (x, y), or M' (x, y) if `transposed`. */
INLINE void transform_pair(const table_vec *M, bool transposed, vec *x, vec *y) {
  const vec old = *x;
  *x = M[0] * old + M[transposed ? 2 : 1] * *y;
  *y = M[transposed ? 1 : 2] * old + M[3] * *y;
}

INLINE void rebase_vector(shape sh, const table_vec *rebase, bool transposed, vec *x) {
  FOR(pair, sh.pairs) {
    const int k = sh.singles + 2 * pair;
    transform_pair(rebase + REBASE_MATRICES + 4 * pair, transposed, x + k, x + k + 1);
  }
}

/* Transforms the symmetric matrix `S` on both sides, and the vector stored after it. */
INLINE void rebase_state(shape sh, const table_vec *rebase, bool transposed, vec *S) {
  FOR(pair, sh.pairs) {
    const table_vec *M = rebase + REBASE_MATRICES + 4 * pair;
    const int k = sh.singles + 2 * pair;
    vec upper = S[get_lower_index(k + 1, k)];
    FOR(j, sh.rank) {
      vec *above = j == k + 1 ? &upper : S + get_symmetric_index(k, j);
      transform_pair(M, transposed, above, S + get_symmetric_index(k + 1, j));
    }
    transform_pair(M, transposed, S + get_lower_index(k, k), &upper);
    transform_pair(M, transposed, S + get_lower_index(k + 1, k), S + get_lower_index(k + 1, k + 1));
  }
  rebase_vector(sh, rebase, transposed, S + get_triangle_size(sh.rank));
}

/* As `rebase_state`, for the 1x1 blocks, which are propagated at every row. */
INLINE void propagate_singles(shape sh, const table_vec *row, vec *S) {
  FOR(k, sh.singles) {
    const vec phi = row[SINGLE_FIELDS * k + SINGLE_PHI];
    FOR(j, sh.rank) S[get_symmetric_index(k, j)] *= j == k ? phi * phi : phi;
    S[get_triangle_size(sh.rank) + k] *= phi;
  }
}

INLINE void read_loadings(shape sh, const lane_job *job, const table_vec *row, const vec *record,
                          vec *U) {
  FOR(k, sh.singles) {
    U[k] = row[SINGLE_FIELDS * k + SINGLE_U];
    if (job->alphas[k] != NONE) U[k] *= record[FIRST_SERIES + job->alphas[k]];
  }
  FOR(pair, sh.pairs) {
    U[sh.singles + 2 * pair] = row[get_basis_offset(sh, pair) + BASIS_C];
    U[sh.singles + 2 * pair + 1] = row[get_basis_offset(sh, pair) + BASIS_S];
  }
}

/* start + x.y, with two accumulators, since it is on each row's critical path. */
INLINE vec add_dot(int r, vec start, const vec *x, const vec *y) {
  vec sums[2] = {-splat(0), start};
  FOR(k, r) sums[k % 2] += x[r - 1 - k] * y[r - 1 - k];
  return sums[0] + sums[1];
}

/* A row's update of S and f. It is deferred until the next row reads them, so that an entry spilled
 * from the registers is loaded once, and not immediately after its store. */
typedef struct {
  vec Y[MAX_TABLE_RANK], W[MAX_TABLE_RANK], z;
} row_update;

INLINE void apply_update(int r, const row_update *last, vec *S) {
  FOR(i, r) {
    S[get_triangle_size(r) + i] += last->W[i] * last->z;
    FOR(j, i + 1) S[get_lower_index(i, j)] += last->Y[i] * last->W[j];
  }
}

/* Applies the update `last`, and replaces it with this row's. */
INLINE pivot step_tabulated_forward(shape sh, const lane_job *job, const table_vec *row,
                                    const vec *record, vec *S, vec *U, row_update *last) {
  const int r = sh.rank;
  vec *f = S + get_triangle_size(r), Y[MAX_TABLE_RANK];
  propagate_singles(sh, row, S);
  read_loadings(sh, job, row, record, U);
  pivot p = {.z = record[RESIDUAL], .scale = record[WHITE]};
  double variances = -0.0;
  FOR(k, sh.singles) {
    Y[k] = U[k] * job->v0[k];
    p.scale += abs_v(U[k] * Y[k]);
    last->Y[k] *= row[SINGLE_FIELDS * k + SINGLE_PHI];
    last->W[k] *= row[SINGLE_FIELDS * k + SINGLE_PHI];
  }
  FOR(pair, sh.pairs) {
    const int k = sh.singles + 2 * pair;
    const table_vec *F = row + get_basis_offset(sh, pair);
    Y[k] = F[INVERSE_C] * job->v0[k] - F[INVERSE_S] * job->v0[k + 1];
    Y[k + 1] = F[INVERSE_S] * job->v0[k] + F[INVERSE_C] * job->v0[k + 1];
    variances += fabs(job->v0[k]);
  }
  p.scale += variances;
  FOR(from_end, r) /* last entry first, since the 1x1 blocks are ready one operation later */
    FOR(left, r - from_end) {
      const int i = r - 1 - from_end, j = i - left;
      const vec entry = S[get_lower_index(i, j)] += last->Y[j] * last->W[i];
      Y[i] -= entry * U[j];
      if (j < i) Y[j] -= entry * U[i];
    }
  FOR(i, r) {
    f[i] += last->W[i] * last->z;
    p.z -= U[i] * f[i];
  }
  p.D = add_dot(r, record[WHITE], U, Y);
  p.inverse = 1 / p.D;
  FOR(i, r) last->Y[i] = Y[i], last->W[i] = Y[i] * p.inverse;
  last->z = p.z;
  return p;
}

INLINE void run_tabulated_summarise(shape sh, const lane_job *job, vec *S) {
  const int r = sh.rank;
  vec *stored_E = job->state + 2 * (get_triangle_size(r) + r), E[MAX_TABLE_RANK * MAX_TABLE_RANK];
  FOR(i, r * r) E[i] = stored_E[i];
  const table_vec *row = job->table.rows;
  const vec *record = job->records;
  for (const table_vec *rebase = job->table.rebases;; rebase += get_rebase_size(sh)) {
    rebase_state(sh, rebase, false, S);
    FOR(c, r) rebase_vector(sh, rebase, false, E + c * r);
    if (!get_run_length(rebase)) break;
    row_update last = {.z = {0}};
    vec *tape = job->tape;
    for (int s = get_run_length(rebase); s;
         s--, row += get_table_row_size(sh), record += job->layout.size) {
      vec U[MAX_TABLE_RANK];
      const pivot p = step_tabulated_forward(sh, job, row, record, S, U, &last);
      FOR(c, r) {
        vec *response = E + c * r, U_E = -splat(0); /* adding to -0 is optimised away */
        FOR(k, sh.singles) response[k] *= row[SINGLE_FIELDS * k + SINGLE_PHI];
        FOR(k, r) U_E += U[r - 1 - k] * response[r - 1 - k];
        FOR(i, r) response[i] -= last.W[i] * U_E;
        tape[TAPE_Y + c] = U_E;
      }
      tape[TAPE_INVERSE] = p.inverse;
      tape[TAPE_Z] = p.z;
      tape += TAPE_Y + r;
    }
    apply_update(r, &last, S);
    add_taped_information(r, job, get_run_length(rebase));
  }
  FOR(i, r * r) stored_E[i] = E[i];
}

INLINE void run_tabulated_forward(shape sh, const lane_job *job, vec *S) {
  const int r = sh.rank;
  lane_totals totals = *job->totals;
  const table_vec *row = job->table.rows;
  const vec *record = job->records;
  vec *tape = job->tape;
  for (const table_vec *rebase = job->table.rebases;; rebase += get_rebase_size(sh)) {
    rebase_state(sh, rebase, false, S);
    if (!get_run_length(rebase)) break;
    row_update last = {.z = {0}};
    for (int s = get_run_length(rebase); s;
         s--, row += get_table_row_size(sh), record += job->layout.size) {
      vec U[MAX_TABLE_RANK];
      const pivot p = step_tabulated_forward(sh, job, row, record, S, U, &last);
      record_pivot(&totals, p, record[WHITE], tape);
      FOR(i, r) tape[TAPE_Y + i] = last.W[i];
      if (job->needs_U_bar)
        FOR(k, sh.singles) {
          vec *single = tape + get_single_tape_offset(sh, k);
          single[SINGLE_Y] = last.Y[k];
          single[SINGLE_F] = S[get_triangle_size(r) + k];
          FOR(j, r) single[SINGLE_S + j] = S[get_symmetric_index(k, j)];
        }
      tape += job->tape_size;
    }
    apply_update(r, &last, S);
  }
  *job->totals = totals;
}

/* Writes the adjoint of each 1x1 block's alpha to the field for the adjoint of its U. */
INLINE void pull_back_alphas(shape sh, const lane_job *job, const table_vec *row, const vec *tape,
                             pivot_adjoint p, const vec *Y_bar, vec *bar) {
  FOR(k, sh.singles) {
    const vec *single = tape + get_single_tape_offset(sh, k);
    vec sum = job->v0[k] * Y_bar[k] + p.alpha * single[SINGLE_F] + p.D_bar * single[SINGLE_Y];
    FOR(j, sh.rank) sum -= single[SINGLE_S + j] * Y_bar[j];
    bar[job->bar_layout.U + k] = sum * row[SINGLE_FIELDS * k + SINGLE_U];
  }
}

INLINE void step_tabulated_reverse(shape sh, const lane_job *job, const table_vec *row,
                                   const vec *record, const vec *tape, vec *B, vec *v0_bar,
                                   vec *bar) {
  const int r = sh.rank;
  const vec *W = tape + TAPE_Y;
  vec *g = B + get_triangle_size(r), U[MAX_TABLE_RANK], Y_bar[MAX_TABLE_RANK], gain = -splat(0);
  FOR(i, r) {
    vec B_row[MAX_TABLE_RANK];
    FOR(j, r) B_row[j] = B[get_symmetric_index(i, j)];
    Y_bar[i] = add_dot(r, -splat(0), B_row, W);
    gain += g[i] * W[i];
  }
  const vec curvature = add_dot(r, -splat(0), Y_bar, W);
  const pivot_adjoint p =
      compute_pivot_adjoint(tape[TAPE_INVERSE], tape[TAPE_Z], gain, curvature, bar);
  read_loadings(sh, job, row, record, U);
  FOR(i, r) {
    Y_bar[i] = Y_bar[i] + g[i] * p.scaled + p.D_bar * U[i];
    g[i] += p.alpha * U[i];
    FOR(j, i)
      B[get_lower_index(i, j)] = B[get_lower_index(i, j)] - U[i] * Y_bar[j] - U[j] * Y_bar[i];
    B[get_lower_index(i, i)] -= (U[i] + U[i]) * Y_bar[i];
  }
  propagate_singles(sh, row, B);
  FOR(k, sh.singles) v0_bar[k] += U[k] * Y_bar[k];
  FOR(pair, sh.pairs) {
    const int k = sh.singles + 2 * pair;
    const table_vec *F = row + get_basis_offset(sh, pair);
    v0_bar[k] = v0_bar[k] + F[INVERSE_C] * Y_bar[k] + F[INVERSE_S] * Y_bar[k + 1];
    v0_bar[k + 1] = v0_bar[k + 1] + F[INVERSE_C] * Y_bar[k + 1] - F[INVERSE_S] * Y_bar[k];
  }
  if (job->needs_U_bar) pull_back_alphas(sh, job, row, tape, p, Y_bar, bar);
}

INLINE void run_tabulated_reverse(shape sh, const lane_job *job, vec *B) {
  vec v0_bar[MAX_TABLE_RANK];
  FOR(i, sh.rank) v0_bar[i] = splat(0);
  const table_vec *rebase = job->table.rebases;
  while (get_run_length(rebase)) rebase += get_rebase_size(sh);
  for (ptrdiff_t s = job->steps;;) {
    rebase_state(sh, rebase, true, B);
    if (!s) break;
    rebase -= get_rebase_size(sh);
    for (const ptrdiff_t first = s - get_run_length(rebase); s > first;) {
      s--;
      step_tabulated_reverse(sh, job, job->table.rows + s * get_table_row_size(sh),
                             job->records + s * job->layout.size, job->tape + s * job->tape_size, B,
                             v0_bar, job->bars + s * job->bar_layout.size);
    }
  }
  FOR(i, sh.rank) job->scratch[i] = v0_bar[i];
}

#define TABULATED_PASSES(singles, pairs) \
  FIXED_PASSES(tabulated_##singles##_##pairs, singles, pairs, false, tabulated)

/* (1x1 blocks, 2x2 blocks): the paper's model, with any of its terms omitted, or with the nights of
 * two instruments interleaved. */
#ifndef SPLEAF_FEW_SHAPES
#define TABULATED_SHAPES(X) X(0, 1) X(1, 1) X(0, 2) X(1, 2) X(2, 2)
#else
#define TABULATED_SHAPES(X) X(1, 2)
#endif
TABULATED_SHAPES(TABULATED_PASSES)
#undef UNROLL

/* Returns NULL if `sh` is not in TABULATED_SHAPES. */
static const lane_passes *select_tabulated_passes(shape sh) {
#define MATCH(singles, pairs)                                         \
  if (!sh.dense && have_same_blocks(sh, FIXED_SHAPE(singles, pairs))) \
    return &tabulated_##singles##_##pairs;
  TABULATED_SHAPES(MATCH)
#undef MATCH
  return NULL;
}

/* After a reverse pass, adds the adjoint records and the v0 sums to the model's slot gradients. */
static void pull_back_tabulated(const model *m, const lane_job *job, span sp) {
  pull_back_white_noise(m, false, job->bar_layout, job->bars, sp.steps);
  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++) {
    add_to_scalar(m, b->v0[0], job->scratch[b->offset]);
    if (b->size == 2)
      add_to_scalar(m, b->v0[1],
                    job->scratch[b->offset + 1] * read_factor(m, b->factors).inverse_root);
    if (b->alpha == NONE || !m->adjoints[b->alpha]) continue;
    vec *bar = job->bars;
    for (int s = 0; s < sp.steps; s++, bar += job->bar_layout.size)
      bar[FIRST_SERIES + b->alpha] += bar[job->bar_layout.U + b->offset];
  }
  scatter_series(m, sp, job->bar_layout, job->bars);
}

#endif
