/* The lane passes for the most common small models, fully unrolled with the state in registers.
 * They assume that U is a multiple of e_1 in every block. The tape has S and f after each row's
 * update. */
#ifndef SPLEAF_LANES_UNROLLED_H
#define SPLEAF_LANES_UNROLLED_H

#include "lanes/job.h"
#include "model/shape.h"

#define UNROLL UNROLL_UP_TO(200)

enum { SUMMARY_BATCH = 32 }; /* steps whose tape stays in the first-level cache */

/* Runs the body for each entry k of U that is not 0, with its value in u. */
#define FOR_LOADINGS(sh, U, ...)                                          \
  FOR(loaded, sh.singles + sh.pairs) {                                    \
    const int k = loaded < sh.singles ? loaded : 2 * loaded - sh.singles; \
    const vec u = loaded < sh.singles || sh.dense ? (U)[k] : splat(1);    \
    __VA_ARGS__                                                           \
  }

/* The first row and the size of the block that contains row i of the state. */
INLINE int get_block_start(shape sh, int i) {
  return i < sh.singles ? i : i - (i - sh.singles) % 2;
}
INLINE int get_block_size(shape sh, int i) { return i < sh.singles ? 1 : 2; }

/* The offset of entry (i, j) of Phi, for rows i and j of one block. */
INLINE int get_phi_offset(shape sh, int i, int j) {
  const int start = get_block_start(sh, i);
  return i < sh.singles ? i : 2 * start - sh.singles + 2 * (i - start) + j - start;
}

/* Entry i of Phi x, or Phi' x if `transposed`. An oscillator's two diagonal entries are equal. */
#define PHI(i, j)                                                                       \
  phi[(i) == (j)   ? get_phi_offset(sh, get_block_start(sh, i), get_block_start(sh, i)) \
      : transposed ? get_phi_offset(sh, j, i)                                           \
                   : get_phi_offset(sh, i, j)]
#define PROPAGATE(i, x_i, x_paired)               \
  (get_block_size(sh, i) == 1 ? PHI(i, i) * (x_i) \
                              : PHI(i, i) * (x_i) + PHI(i, get_paired_row(sh, i)) * (x_paired))

INLINE int get_paired_row(shape sh, int i) {
  return i < sh.singles ? i : 2 * get_block_start(sh, i) + 1 - i;
}

INLINE void propagate_small(shape sh, const vec *phi, bool transposed, vec *x) {
  vec old[MAX_UNROLLED_RANK];
  FOR(i, sh.rank) old[i] = x[i];
  FOR(i, sh.rank) x[i] = PROPAGATE(i, old[i], old[get_paired_row(sh, i)]);
}

/* S <- Phi S Phi' and `half` <- S Phi'; if `transposed`, Phi' S Phi and S Phi. Unused entries are
 * optimised away. */
INLINE void propagate_small_matrix(shape sh, const vec *phi, bool transposed, vec *S, vec *half) {
  const int r = sh.rank;
  FOR(i, r)
    FOR(j, r)
      half[i * r + j] = PROPAGATE(j, S[get_symmetric_index(i, j)],
                                  S[get_symmetric_index(i, get_paired_row(sh, j))]);
  FOR(i, r)
    FOR(j, i + 1)
      S[get_lower_index(i, j)] = PROPAGATE(i, half[i * r + j], half[get_paired_row(sh, i) * r + j]);
}

#undef PHI
#undef PROPAGATE

INLINE pivot step_small_forward(shape sh, const lane_job *job, const vec *record, vec *S, vec *Y,
                                vec *W) {
  const int r = sh.rank;
  const vec *phi = record + job->layout.phi, *U = phi + sh.phi_size;
  vec *f = S + get_triangle_size(r), half[MAX_UNROLLED_RANK * MAX_UNROLLED_RANK];
  propagate_small_matrix(sh, phi, false, S, half);
  propagate_small(sh, phi, false, f);
  pivot p = {.D = record[WHITE], .z = record[RESIDUAL], .scale = record[WHITE]};
  FOR(i, r) Y[i] = sh.dense ? U[r + i] : i < sh.singles ? U[i] * job->v0[i] : splat(job->v0[i]);
  FOR_LOADINGS(sh, U, p.scale += abs_v(u * Y[k]);)
  FOR_LOADINGS(sh, U, FOR(i, r) Y[i] -= S[get_symmetric_index(i, k)] * u;)
  FOR_LOADINGS(sh, U, p.D += u * Y[k]; p.z -= u * f[k];)
  p.inverse = 1 / p.D;
  FOR(i, r) {
    W[i] = Y[i] * p.inverse;
    f[i] += W[i] * p.z;
    FOR(j, i + 1) S[get_lower_index(i, j)] += Y[i] * W[j];
  }
  return p;
}

INLINE void run_small_summarise(shape sh, const lane_job *job, vec *S) {
  const int r = sh.rank;
  const int size = get_triangle_size(r) + r;
  const bool uses_tape = LANES == 8; /* taping is slower with narrower vectors */
  vec J[MAX_UNROLLED_STATE], E[MAX_UNROLLED_RANK * MAX_UNROLLED_RANK];
  FOR(i, size) J[i] = splat(0);
  FOR(i, r * r) E[i] = job->state[2 * size + i];
  const vec *record = job->records;
  for (int remaining = job->steps; remaining > 0; remaining -= SUMMARY_BATCH) {
    const int steps = remaining < SUMMARY_BATCH ? remaining : SUMMARY_BATCH;
    vec *tape = job->tape;
    for (int s = 0; s < steps; s++, record += job->layout.size, tape += TAPE_Y + r) {
      const vec *phi = record + job->layout.phi, *U = phi + sh.phi_size;
      vec Y[MAX_UNROLLED_RANK], W[MAX_UNROLLED_RANK], U_E[MAX_UNROLLED_RANK];
      const pivot p = step_small_forward(sh, job, record, S, Y, W);
      FOR(c, r) {
        vec *response = E + c * r;
        propagate_small(sh, phi, false, response);
        U_E[c] = -splat(0); /* adding to -0 is optimised away */
        FOR_LOADINGS(sh, U, U_E[c] += u * response[k];)
        FOR(i, r) response[i] -= W[i] * U_E[c];
      }
      if (uses_tape) {
        tape[TAPE_INVERSE] = p.inverse;
        tape[TAPE_Z] = p.z;
        FOR(c, r) tape[TAPE_Y + c] = U_E[c];
      } else {
        add_information(r, 0, r, p.inverse, p.z, U_E, J);
      }
    }
    if (uses_tape) add_taped_information(r, job, steps);
  }
  if (!uses_tape)
    FOR(i, size) job->state[size + i] = J[i];
  FOR(i, r * r) job->state[2 * size + i] = E[i];
}

INLINE void run_small_forward(shape sh, const lane_job *job, vec *state) {
  const int r = sh.rank;
  lane_totals totals = *job->totals;
  const vec *record = job->records;
  vec *tape = job->tape;
  for (int s = 0; s < job->steps; s++, record += job->layout.size, tape += job->tape_size) {
    vec Y[MAX_UNROLLED_RANK], W[MAX_UNROLLED_RANK];
    record_pivot(&totals, step_small_forward(sh, job, record, state, Y, W), record[WHITE], tape);
    FOR(i, r) tape[TAPE_Y + i] = Y[i];
    if (job->tapes_state)
      FOR(i, get_triangle_size(r) + r) tape[TAPE_Y + r + i] = state[i];
  }
  *job->totals = totals;
}

INLINE void run_small_reverse_steps(shape sh, const lane_job *job, bool tapes_state, vec *B) {
  const int r = sh.rank;
  vec *g = B + get_triangle_size(r);
  for (int s = job->steps - 1; s >= 0; s--) {
    const vec *phi = job->records + (ptrdiff_t)s * job->layout.size + job->layout.phi;
    const vec *U = phi + sh.phi_size, *tape = job->tape + (ptrdiff_t)s * job->tape_size;
    const vec *Y = tape + TAPE_Y;
    vec *bar = job->bars + (ptrdiff_t)s * job->bar_layout.size;
    vec W[MAX_UNROLLED_RANK], Y_bar[MAX_UNROLLED_RANK], gain = -splat(0), curvature = -splat(0);
    FOR(i, r) W[i] = Y[i] * tape[TAPE_INVERSE];
    FOR(i, r) {
      Y_bar[i] = -splat(0);
      FOR(j, r) Y_bar[i] += B[get_symmetric_index(i, j)] * W[j];
      gain += g[i] * W[i], curvature += Y_bar[i] * W[i];
    }
    const pivot_adjoint p =
        compute_pivot_adjoint(tape[TAPE_INVERSE], tape[TAPE_Z], gain, curvature, bar);
    FOR(i, r) Y_bar[i] += g[i] * p.scaled;
    FOR_LOADINGS(sh, U, Y_bar[k] += p.D_bar * u; g[k] += p.alpha * u;)
    FOR(i, r) bar[job->bar_layout.V + i] = Y_bar[i];
    if (tapes_state && job->needs_U_bar) {
      const vec *S = Y + r, *f = S + get_triangle_size(r);
      vec Y_coefficient = p.D_bar - p.alpha * p.scaled; /* removes this row's update from S and f */
      FOR(i, r) Y_coefficient += W[i] * Y_bar[i];
      FOR(i, sh.dense ? r : sh.singles) {
        vec U_bar = p.alpha * f[i] + Y_coefficient * Y[i];
        FOR(j, r) U_bar -= S[get_symmetric_index(i, j)] * Y_bar[j];
        bar[job->bar_layout.U + i] = i == get_block_start(sh, i) ? U_bar : splat(0);
      }
    }
    FOR_LOADINGS(sh, U, {
      B[get_lower_index(k, k)] -= u * Y_bar[k];
      FOR(i, r) B[get_symmetric_index(i, k)] -= u * Y_bar[i];
    })

    vec half[MAX_UNROLLED_RANK * MAX_UNROLLED_RANK];
    propagate_small_matrix(sh, phi, true, B, half);
    if (tapes_state) { /* the diagonal blocks of B Phi S + g f', with the previous row's S and f */
      const vec *S = Y + r - job->tape_size, *f = S + get_triangle_size(r);
      FOR(i, r)
        FOR(offset, get_block_size(sh, i)) {
          const int j = get_block_start(sh, i) + offset;
          vec phi_bar = g[i] * f[j];
          FOR(k, r) phi_bar += half[i * r + k] * S[get_symmetric_index(k, j)];
          bar[job->bar_layout.phi + get_phi_offset(sh, i, j)] = phi_bar;
        }
    }
    propagate_small(sh, phi, true, g);
  }
}

INLINE void run_small_reverse(shape sh, const lane_job *job, vec *B) {
  if (job->tapes_state ||
      sh.dense) /* dense shapes usually tape the state, so are not specialised */
    run_small_reverse_steps(sh, job, job->tapes_state, B);
  else
    run_small_reverse_steps(sh, job, false, B);
}

#define UNROLLED_PASSES(singles, pairs, dense) \
  FIXED_PASSES(unrolled_##singles##_##pairs##_##dense, singles, pairs, dense, small)

/* (1x1 blocks, 2x2 blocks, whether the latter have an alpha). Each costs a second or two of
 * compilation. */
#ifndef SPLEAF_FEW_SHAPES
#define BASIC_SHAPES(X) \
  X(1, 0, 0) X(0, 1, 0) X(1, 1, 0) X(0, 2, 0) X(1, 2, 0) X(2, 2, 0) X(0, 3, 0) X(1, 3, 0) X(0, 4, 0)
#define STELLAR_SHAPES(X) X(2, 0, 0) X(3, 0, 0) X(2, 3, 0) X(3, 3, 0) X(2, 3, 1) X(3, 3, 1)
#define UNROLLED_SHAPES(X) BASIC_SHAPES(X) STELLAR_SHAPES(X)
#else
#define UNROLLED_SHAPES(X) X(1, 2, 0) X(1, 1, 1)
#endif
UNROLLED_SHAPES(UNROLLED_PASSES)
#undef UNROLL
#undef FOR_LOADINGS

/* Returns NULL if `sh` is not in UNROLLED_SHAPES. */
static const lane_passes *select_unrolled_passes(shape sh) {
#define MATCH(singles, pairs, with_alpha)                                                        \
  if ((with_alpha ? sh.scaled : !sh.dense) && have_same_blocks(sh, FIXED_SHAPE(singles, pairs))) \
    return &unrolled_##singles##_##pairs##_##with_alpha;
  UNROLLED_SHAPES(MATCH)
#undef MATCH
  return NULL;
}

#endif
