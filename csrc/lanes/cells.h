/* The lane passes for any model. Its blocks are packed into equal square cells along the diagonal
 * of Phi, so each pass is one tight loop over the pairs of cells, with the cell's size c a
 * constant.
 *
 * A row's update of S is deferred until the next row reads S; so the tape has S and f from before
 * the update. */
#ifndef SPLEAF_LANES_CELLS_H
#define SPLEAF_LANES_CELLS_H

#include "lanes/job.h"
#include "model/evaluation.h"
#include "model/shape.h"

#define UNROLL UNROLL_UP_TO(3)
#define FOR_CELL(i, j) \
  FOR(i, c)            \
    FOR(j, c)

typedef vec cell_matrix[MAX_CELL][MAX_CELL];
typedef vec cell_vector[MAX_CELL];

INLINE int get_cell_scratch_size(int rank) { return 5 * rank; }

/* out = x phi', or x phi if `transposed`. Here and in the next two functions, Phi is the identity
 * unless `has_phi`. */
INLINE void right_multiply_phi(int c, bool has_phi, cell_matrix x, const vec *phi, bool transposed,
                               cell_matrix out) {
  FOR_CELL(i, j) {
    vec sum = has_phi ? -splat(0) : x[i][j];
    if (has_phi)
      FOR(k, c) sum += x[i][k] * phi[transposed ? k * c + j : j * c + k];
    out[i][j] = sum;
  }
}

/* out = phi x, or phi' x if `transposed`. */
INLINE void left_multiply_phi(int c, bool has_phi, const vec *phi, bool transposed, cell_matrix x,
                              cell_matrix out) {
  FOR_CELL(i, j) {
    vec sum = has_phi ? -splat(0) : x[i][j];
    if (has_phi)
      FOR(k, c) sum += phi[transposed ? k * c + i : i * c + k] * x[k][j];
    out[i][j] = sum;
  }
}

INLINE void propagate_cell(int c, bool has_phi, const vec *phi, bool transposed, const vec *x,
                           vec *out) {
  FOR(i, c) {
    vec sum = has_phi ? -splat(0) : x[i];
    if (has_phi)
      FOR(k, c) sum += phi[transposed ? k * c + i : i * c + k] * x[k];
    out[i] = sum;
  }
}

/* The band column that the previous step read, or NONE. */
INLINE int get_cleared_column(const lane_job *job, int step) {
  return job->band_columns ? job->kernel_rank + (job->first_step + step + job->band_columns - 1) %
                                                    job->band_columns
                           : NONE;
}

/* Zeroes row and column k of a symmetric matrix, and entry k of the vector after it. */
INLINE void clear_state(int c, int r, int k, vec *S) {
  const int cell_index = k / c, cell_offset = k % c;
  for (int other = 0; other < r / c; other++)
    FOR(i, c) {
      if (other <= cell_index)
        S[get_lower_index(cell_index, other) * c * c + cell_offset * c + i] = splat(0);
      if (other >= cell_index)
        S[get_lower_index(other, cell_index) * c * c + i * c + cell_offset] = splat(0);
    }
  S[get_matrix_size(r, c) + k] = splat(0);
}

/* Adds cell (a, b) of a symmetric matrix, times x, to `sum_a` (rows a) and `out` (rows b). */
INLINE void add_cell_product(int c, bool diagonal, cell_matrix S, const vec *x_a, const vec *x_b,
                             vec *sum_a, vec *out) {
  FOR_CELL(i, j) sum_a[i] += S[i][j] * x_b[j];
  if (diagonal)
    FOR(j, c) out[j] = sum_a[j];
  if (!diagonal)
    FOR(j, c) {
      vec sum = out[j];
      FOR(i, c) sum += S[i][j] * x_a[i];
      out[j] = sum;
    }
}

/* Runs the body for the cell at each row a < `end`; `a_has_phi` is false where Phi = I. */
#define FOR_CELLS(a, kernel_rank, end, ...)                  \
  for (int a = 0; a < (kernel_rank); a += c) {               \
    const bool a##_has_phi = true;                           \
    __VA_ARGS__                                              \
  }                                                          \
  for (int a = (kernel_rank); c == 2 && a < (end); a += c) { \
    const bool a##_has_phi = false;                          \
    __VA_ARGS__                                              \
  }

/* The same for each cell (a, b) of the lower triangle's row a, the diagonal one last. */
#define FOR_CELLS_OF_ROW(a, b, kernel_rank, ...)                                                \
  FOR_CELLS(b, a##_has_phi ? a : kernel_rank, a##_has_phi ? 0 : a, const bool diagonal = false; \
            __VA_ARGS__) {                                                                      \
    const int b = a;                                                                            \
    const bool diagonal = true, b##_has_phi = a##_has_phi;                                      \
    __VA_ARGS__                                                                                 \
  }

INLINE void multiply_symmetric(int c, int r, const vec *S, const vec *x, vec *restrict out) {
  for (int a = 0; a < r; a += c) {
    cell_vector sum_a;
    FOR(i, c) sum_a[i] = splat(0);
    cell_matrix cell;
    for (int b = 0; b < a; b += c) {
      FOR_CELL(i, j) cell[i][j] = *S++;
      add_cell_product(c, false, cell, x + a, x + b, sum_a, out + b);
    }
    FOR_CELL(i, j) cell[i][j] = *S++;
    add_cell_product(c, true, cell, x + a, x + a, sum_a, out + a);
  }
}

/* to = from + x y'. */
INLINE void add_outer(int c, int r, const vec *from, const vec *x, const vec *y, vec *to) {
  for (int a = 0; a < r; a += c) {
    cell_vector x_a;
    FOR(i, c) x_a[i] = x[a + i];
    for (int b = 0; b <= a; b += c)
      FOR_CELL(i, j) *to++ = *from++ + x_a[i] * y[b + j];
  }
}

typedef struct {
  vec *Y, *W, *product;
  vec z;
} pending_update;

INLINE pending_update make_empty_update(const lane_job *job) {
  memset(job->scratch, 0, sizeof(vec) * (size_t)get_cell_scratch_size(job->rank));
  return (pending_update){
      job->scratch, job->scratch + job->rank, job->scratch + 2 * job->rank, {0}};
}

INLINE void finish_update(int c, int r, const vec *from, pending_update last, vec *to) {
  const int f = get_matrix_size(r, c);
  add_outer(c, r, from, last.Y, last.W, to);
  for (int i = 0; i < r; i++) to[f + i] = from[f + i] + last.W[i] * last.z;
}

/* Advances one row, from the state `from` to the state `to`, which may alias. */
INLINE pivot step_cells_forward(int c, const lane_job *job, int step, const vec *from, vec *to,
                                pending_update *last) {
  const vec *record = job->records + (ptrdiff_t)step * job->layout.size;
  const int r = job->rank, size = get_matrix_size(r, c);
  const vec *phi = record + job->layout.phi, *U = record + job->layout.U,
            *V = record + job->layout.V;
  const vec *f_from = from + size;
  vec *f = to + size, *restrict Y = last->Y, *restrict W = last->W, *restrict SU = last->product;
  FOR_CELLS(a, job->kernel_rank, r, {
    cell_vector sum_a, Y_a, U_a, updated;
    vec phi_a[MAX_CELL * MAX_CELL];
    if (a_has_phi)
      FOR_CELL(i, j) phi_a[i * c + j] = phi[a * c + i * c + j];
    FOR(i, c) sum_a[i] = splat(0), Y_a[i] = Y[a + i], U_a[i] = U[a + i];
    FOR_CELLS_OF_ROW(a, b, job->kernel_rank, {
      cell_matrix S, half;
      FOR_CELL(i, j) S[i][j] = *from++ + Y_a[i] * W[b + j];
      right_multiply_phi(c, b_has_phi, S, phi + b * c, false, half);
      left_multiply_phi(c, a_has_phi, phi_a, false, half, S);
      if (diagonal)
        FOR_CELL(i, j)
          if (j > i) S[i][j] = S[j][i];
      add_cell_product(c, diagonal, S, U_a, U + b, sum_a, SU + b);
      FOR_CELL(i, j) *to++ = S[i][j];
    })
    FOR(i, c) updated[i] = f_from[a + i] + W[a + i] * last->z;
    propagate_cell(c, a_has_phi, phi_a, false, updated, f + a);
  })
  const int cleared =
      get_cleared_column(job, step); /* U is 0 there, so the rest of S U is unchanged */
  if (cleared != NONE) clear_state(c, r, cleared, f - size), SU[cleared] = splat(0);
  pivot p = {.D = record[WHITE], .z = record[RESIDUAL], .scale = abs_v(record[WHITE])};
  for (int i = 0; i < r; i++) {
    Y[i] = V[i] - SU[i];
    p.D += U[i] * Y[i], p.z -= U[i] * f[i], p.scale += abs_v(U[i] * V[i]);
  }
  p.inverse = 1 / p.D;
  for (int i = 0; i < r; i++) W[i] = Y[i] * p.inverse;
  last->z = p.z;
  return p;
}

/* Whether E, the response to the initial state, is negligible. refinement.h corrects a false
 * positive. */
INLINE bool is_response_negligible(int r, const vec *E) {
  vec total = {0};
  for (int i = 0; i < r * r; i++) total += abs_v(E[i]);
  return all_lanes((bits)(total < 1e-20));
}

INLINE void run_cells_summarise(int c, const lane_job *job) {
  const int r = job->rank, size = get_matrix_size(r, c);
  vec *state = job->state, *J = state + size + r, *eta = J + size, *E = eta + r;
  pending_update last = make_empty_update(job);
  vec *U_E = job->scratch + 3 * r, *weighted = U_E + r;
  const vec *record = job->records;
  int s = 0;
  for (; s < job->steps && (s % 16 || !is_response_negligible(r, E));
       s++, record += job->layout.size) {
    const vec *phi = record + job->layout.phi, *U = record + job->layout.U;
    for (int a = 0; a < r; a += c) {
      cell_vector previous, current;
      FOR(i, c) previous[i] = U_E[a + i], current[i] = splat(0);
      FOR_CELLS(b, job->kernel_rank, r, {
        cell_matrix response, propagated;
        FOR_CELL(i, j) response[i][j] = E[(a + i) * r + b + j] - previous[i] * last.W[b + j];
        right_multiply_phi(c, b_has_phi, response, phi + b * c, false, propagated);
        FOR_CELL(i, j) current[i] += propagated[i][j] * U[b + j];
        FOR_CELL(i, j) E[(a + i) * r + b + j] = propagated[i][j];
      })
      FOR(i, c) U_E[a + i] = current[i];
    }
    const int cleared = get_cleared_column(job, s);
    for (int i = 0; cleared != NONE && i < r; i++) E[i * r + cleared] = splat(0);
    const pivot p = step_cells_forward(c, job, s, state, state, &last);
    for (int i = 0; i < r; i++) weighted[i] = U_E[i] * p.inverse, eta[i] += weighted[i] * p.z;
    add_outer(c, r, J, U_E, weighted, J);
  }
  for (int i = 0; i < r; i++)
    for (int j = 0; j < r; j++)
      E[i * r + j] = s < job->steps ? splat(0) : E[i * r + j] - U_E[i] * last.W[j];
  for (; s < job->steps; s++) step_cells_forward(c, job, s, state, state, &last);
  finish_update(c, r, state, last, state);
}

/* If `tapes_partial_state`, tapes only the cells and entries of f that the adjoint of Phi needs. */
INLINE void tape_state(int c, const lane_job *job, const vec *state, vec *to) {
  const int columns = job->tapes_partial_state ? job->kernel_rank : job->rank;
  for (int a = 0; a < job->rank; a += c)
    for (int b = 0; b <= a; b += c, state += c * c)
      if (b < columns)
        FOR(k, c * c) *to++ = state[k];
  for (int i = 0; i < columns; i++) *to++ = state[i];
}

INLINE void run_cells_forward(int c, const lane_job *job) {
  const int r = job->rank;
  lane_totals totals = *job->totals;
  pending_update last = make_empty_update(job);
  const vec *record = job->records, *from = job->state;
  vec *tape = job->tape;
  for (int s = 0; s < job->steps; s++, record += job->layout.size, tape += job->tape_size) {
    vec *to = job->tapes_state && !job->tapes_partial_state ? tape + TAPE_Y + r : job->state;
    record_pivot(&totals, step_cells_forward(c, job, s, from, to, &last), record[WHITE], tape);
    for (int i = 0; i < r; i++) tape[TAPE_Y + i] = last.Y[i];
    if (job->tapes_partial_state) tape_state(c, job, to, tape + TAPE_Y + r);
    from = to;
  }
  finish_update(c, r, from, last, job->state);
  *job->totals = totals;
}

/* Subtracts this row's update from B, then pulls B and g back through Phi. If `tapes_state`,
 * phi_bar receives the diagonal cells of B Phi S + g f', with S and f from the previous row's
 * tape. */
INLINE void step_cells_reverse(int c, const lane_job *job, bool tapes_state, const vec *phi,
                               const vec *U, const vec *Y_bar, const vec *tape, vec *restrict W,
                               vec *restrict B, vec *restrict phi_bar) {
  const int r = job->rank, kernel_rank = job->kernel_rank,
            skipped = job->tapes_partial_state ? 0 : c * c;
  const vec *Y = tape + TAPE_Y, *S = Y + r,
            *f = tape + job->tape_size - (job->tapes_partial_state ? kernel_rank : r);
  vec *g = B + get_matrix_size(r, c);
  for (int i = 0; tapes_state && i < r; i++) W[i] = Y[i] * tape[TAPE_INVERSE];
  FOR_CELLS(a, kernel_rank, r, {
    cell_matrix sum_a;
    cell_vector g_a;
    FOR(i, c) g_a[i] = g[a + i];
    if (tapes_state && a_has_phi)
      FOR_CELL(i, j) sum_a[i][j] = g_a[i] * (f[a + j] + W[a + j] * tape[TAPE_Z]);
    propagate_cell(c, a_has_phi, phi + a * c, true, g_a, g + a);
    FOR_CELLS_OF_ROW(a, b, kernel_rank, {
      cell_matrix cell, right, left, S_previous;
      FOR_CELL(i, j) cell[i][j] = B[i * c + j] - Y_bar[a + i] * U[b + j] - U[a + i] * Y_bar[b + j];
      right_multiply_phi(c, b_has_phi, cell, phi + b * c, true, right);
      if (tapes_state && b_has_phi) {
        FOR_CELL(i, j) S_previous[i][j] = S[i * c + j] + Y[a + i] * W[b + j];
        if (a_has_phi)
          FOR(k, c)
            FOR_CELL(i, j) sum_a[i][j] += right[i][k] * S_previous[j][k];
        left_multiply_phi(c, a_has_phi, phi + a * c, true, cell, left);
        FOR_CELL(i, j) {
          vec sum = diagonal ? sum_a[i][j] : phi_bar[b * c + i * c + j];
          if (!diagonal)
            FOR(k, c) sum += left[k][i] * S_previous[k][j];
          phi_bar[b * c + i * c + j] = sum;
        }
      }
      left_multiply_phi(c, a_has_phi, phi + a * c, true, right, cell);
      FOR_CELL(i, j) *B++ = diagonal && j > i ? cell[j][i] : cell[i][j];
      S += b_has_phi ? c * c : skipped;
    })
  })
}

INLINE void run_cells_reverse(int c, const lane_job *job) {
  const int r = job->rank;
  vec *B = job->state, *g = B + get_matrix_size(r, c), *product = job->scratch, *W = product + r;
  for (int s = job->steps - 1; s >= 0; s--) {
    const vec *record = job->records + (ptrdiff_t)s * job->layout.size, *U = record + job->layout.U;
    const vec *tape = job->tape + (ptrdiff_t)s * job->tape_size, *Y = tape + TAPE_Y;
    const vec inverse = tape[TAPE_INVERSE], *S = Y + r;
    vec *bar = job->bars + (ptrdiff_t)s * job->bar_layout.size, *Y_bar = bar + job->bar_layout.V;
    vec g_dot_Y = {0}, Y_B_Y = {0};
    multiply_symmetric(c, r, B, Y, product);
    for (int i = 0; i < r; i++) g_dot_Y += g[i] * Y[i], Y_B_Y += product[i] * Y[i];
    pivot_adjoint p = compute_pivot_adjoint(inverse, tape[TAPE_Z], g_dot_Y * inverse,
                                            Y_B_Y * inverse * inverse, bar);
    if (job->predict) { /* B is N here, independent of the residuals */
      p.scaled = splat(0), p.D_bar = -0.5 * inverse * (1 + Y_B_Y * inverse);
      vec one_sided = {0};
      for (int i = 0; i < r; i++) one_sided += U[i] * Y[i];
      bar[MEAN] = g_dot_Y - tape[TAPE_Z], bar[ONE_SIDED] = one_sided;
      bar[VARIANCE] = one_sided - Y_B_Y;
    }
    for (int i = 0; i < r; i++) {
      Y_bar[i] = product[i] * inverse + g[i] * p.scaled + p.D_bar * U[i];
      g[i] += p.alpha * U[i];
    }
    if (job->needs_U_bar) {
      const vec *f = S + get_matrix_size(r, c);
      multiply_symmetric(c, r, S, Y_bar, product);
      for (int i = 0; i < r; i++)
        bar[job->bar_layout.U + i] = p.alpha * f[i] + p.D_bar * Y[i] - product[i];
    }
    const int cleared = get_cleared_column(job, s);
    const vec saved_Y_bar = cleared == NONE ? splat(0) : Y_bar[cleared];
    if (cleared != NONE) clear_state(c, r, cleared, B), Y_bar[cleared] = splat(0);
    const vec *phi = record + job->layout.phi, *previous = tape - job->tape_size;
    if (job->needs_phi_bar)
      step_cells_reverse(c, job, true, phi, U, Y_bar, previous, W, B, bar + job->bar_layout.phi);
    else
      step_cells_reverse(c, job, false, phi, U, Y_bar, previous, W, B, NULL);
    if (cleared != NONE) Y_bar[cleared] = saved_Y_bar;
  }
}

#define CELL_PASS(pass, name, size)                             \
  static void pass##_cells_##name(const lane_job *caller_job) { \
    const lane_job job = *caller_job;                           \
    run_cells_##pass(size, &job);                               \
  }
#define CELL_PASSES(name, size)                                                                \
  CELL_PASS(summarise, name, size)                                                             \
  CELL_PASS(forward, name, size)                                                               \
  CELL_PASS(reverse, name, size)                                                               \
  static const lane_passes cell_passes_##name = {summarise_cells_##name, forward_cells_##name, \
                                                 reverse_cells_##name};
CELL_PASSES(2, 2)
CELL_PASSES(3, 3)
CELL_PASSES(any, job.cell)
#undef UNROLL

static const lane_passes *select_cell_passes(int cell) {
  return cell == 2 ? &cell_passes_2 : cell == 3 ? &cell_passes_3 : &cell_passes_any;
}

#endif
