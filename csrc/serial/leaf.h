/* The paper's preconditioned S+LEAF recursions (its Appendices A and B), with Phi in blocks.
 *
 *   C = diag(A) + tril(U Phi V') + F + transpose = L D L',   L = I + tril(U Phi W') + G.
 *
 * Row i of `phi` leads from position i to i + 1. Entry (i, j) of F or G is at base[i] + j. */
#ifndef SPLEAF_SERIAL_LEAF_H
#define SPLEAF_SERIAL_LEAF_H

#include "model/shape.h"
#include "model/propagation.h"
#include "vector/simd.h"

typedef struct {
  shape sh;
  int64_t n;
  const int32_t *widths;
  const int64_t *base;
  const double *U, *phi;
  double *D, *W, *G;
  double *S; /* n x rank x rank if `taped`, else one matrix */
  bool taped;
  double nugget;   /* for SEMIDEFINITE: the fraction of A added to the diagonal */
  double *scratch; /* get_leaf_scratch_size() */
} leaf_factor;

typedef struct {
  double *A, *U, *V, *phi, *F; /* on entry A, V and F hold the adjoints of D, W and G */
} leaf_adjoints;

static double get_leaf_scratch_size(int rank, int64_t max_width) {
  return ((double)max_width + 2.0 * rank + 6) * (rank + 2);
}

#define UNROLL

/* phi_bar += the diagonal blocks of x y'. */
INLINE void add_block_outer(shape sh, const double *x, const double *y, double *phi_bar) {
  FOR_BLOCKS(
      sh, b, FOR(i, b.size) FOR(j, b.size) {
        phi_bar[get_phi_index(b, i, j)] += x[b.offset + i] * y[b.offset + j];
      });
}

typedef enum {
  POSITIVE,    /* pivots must be positive */
  PRECISE,     /* pivots must be above MIN_RELATIVE_PIVOT */
  SEMIDEFINITE /* for draws: a nugget is added, as pivots may be 0 up to rounding */
} pivot_rule;

/* Declares a state vector: in registers if the shape is `fixed`, else in L->scratch. */
#define STATE_VECTOR(name, index)           \
  double name##_local[MAX_FIXED_LEAF_RANK]; \
  double *name = fixed ? name##_local : L->scratch + (index) * sh.rank

/* Returns false at the first pivot that violates `rule`. F may alias L->G. If
 * `prediction_pivots[i]` > 0, it is used as the pivot of row i and overwritten with the true
 * pivot. */
INLINE bool factorise_rows(shape sh, bool fixed, const leaf_factor *L, const double *A,
                           const double *V, const double *F, pivot_rule rule,
                           double *prediction_pivots) {
  const int r = sh.rank;
  STATE_VECTOR(Z, 0);
  STATE_VECTOR(SU, 1);
  double *H = L->scratch + 2 * r, *S = L->S, *G = L->G; /* H_ij = G_ij D_j */
  FOR(k, r * r) S[k] = 0;
  for (int64_t i = 0; i < L->n; i++) {
    const double *U = L->U + i * r;
    const int64_t first = i - L->widths[i], base = L->base[i];
    double D = A[i];
    FOR(k, r) Z[k] = 0;
    for (int64_t j = first; j < i; j++) {
      const int64_t other = L->base[j], start = j - L->widths[j];
      double h = F[base + j];
      for (int64_t k = start > first ? start : first; k < j; k++) h -= H[k - first] * G[other + k];
      h -= dot(r, L->U + j * r, Z);
      const double g = rule == SEMIDEFINITE && L->D[j] == 0 ? 0 : h / L->D[j];
      H[j - first] = h;
      G[base + j] = g;
      D -= h * g;
      FOR(k, r) Z[k] += h * L->W[j * r + k];
      propagate_state(sh, L->phi + j * sh.phi_size, false, Z, 1);
    }
    FOR(k, r) SU[k] = dot(r, S + k * r, U);
    double scale = fabs(A[i]);
    FOR(k, r) D -= U[k] * (SU[k] + 2 * Z[k]);
    if (prediction_pivots && prediction_pivots[i] > 0) {
      const double zero_weight_pivot = prediction_pivots[i];
      prediction_pivots[i] = D;
      D = zero_weight_pivot;
    } else if (rule == SEMIDEFINITE) {
      D += L->nugget * scale;
      if (!(D >= 0.5 * L->nugget * scale && D < 0x1p1022)) return false;
    } else if (!(D > (rule == PRECISE ? MIN_RELATIVE_PIVOT * scale : 0) && D < 0x1p1022)) {
      return false;
    }
    L->D[i] = D;
    const double inverse = D > 0 ? 1 / D : 0;
    double *W = L->W + i * r, *Y = SU;
    FOR(k, r) Y[k] = V[i * r + k] - SU[k] - Z[k], W[k] = Y[k] * inverse;
    if (i + 1 == L->n) break;

    const double *phi = L->phi + i * sh.phi_size;
    double *next = L->taped ? S + r * r : S;
    FOR(a, r) {
      FOR(b, r) next[a * r + b] = S[a * r + b] + Y[a] * W[b];
      propagate_state(sh, phi, false, next + a * r, 1);
    }
    FOR(b, r) propagate_state(sh, phi, false, next + b, r);
    FOR(a, r)
      FOR(b, a) next[b * r + a] = next[a * r + b];
    S = next;
  }
  return true;
}

/* Pulls S_bar back through S_(i+1) = Phi (S + D W W') Phi', adding to the adjoints of row i. */
INLINE void pull_back_transition(shape sh, const leaf_factor *L, int64_t i, double *S_bar,
                                 double *updated, const leaf_adjoints *bar) {
  const int r = sh.rank;
  const double *phi = L->phi + i * sh.phi_size, *W = L->W + i * r, *S = L->S + i * r * r,
               D = L->D[i];
  FOR(a, r) propagate_state(sh, phi, true, S_bar + a * r, 1);
  FOR_BLOCKS(
      sh, b, FOR(q, b.size) {
        FOR(k, r) updated[k] = S[(b.offset + q) * r + k] + D * W[b.offset + q] * W[k];
        FOR(p, b.size)
          bar->phi[i * sh.phi_size + get_phi_index(b, p, q)] +=
              2 * dot(r, S_bar + (b.offset + p) * r, updated);
      });
  FOR(b, r) propagate_state(sh, phi, true, S_bar + b, r);
  FOR(a, r) {
    const double projection = dot(r, S_bar + a * r, W);
    bar->A[i] += W[a] * projection;
    bar->V[i * r + a] += 2 * D * projection;
  }
}

/* Converts the adjoints of D, W and G into those of A, V and F, and adds to those of U and Phi. */
INLINE void pull_back_factor_rows(shape sh, bool fixed, const leaf_factor *L,
                                  const leaf_adjoints *bar) {
  const int r = sh.rank;
  STATE_VECTOR(Z, 0);
  STATE_VECTOR(Z_bar, 1);
  STATE_VECTOR(SU_bar, 2);
  STATE_VECTOR(Z_updated, 3);
  double *S_bar = L->scratch + 4 * r, *row_tape = S_bar + r * r;
  const double *G = L->G;
  FOR(k, r * r) S_bar[k] = 0;
  for (int64_t i = L->n - 1; i >= 0; i--) {
    if (i + 1 < L->n) pull_back_transition(sh, L, i, S_bar, Z_updated, bar);
    const double *U = L->U + i * r, *S = L->S + i * r * r, inverse = 1 / L->D[i];
    const int64_t width = L->widths[i], first = i - width, base = L->base[i];
    /* Z along the row is recomputed here, which costs less than storing it for every row. */
    double *H = row_tape, *H_bar = H + width, *Zs = H_bar + width;
    FOR(k, r) Z[k] = 0;
    for (int64_t j = first; j < i; j++) {
      const double h = H[j - first] = G[base + j] * L->D[j];
      H_bar[j - first] = 0;
      FOR(k, r) Zs[(j - first) * r + k] = Z[k], Z[k] += h * L->W[j * r + k];
      propagate_state(sh, L->phi + j * sh.phi_size, false, Z, 1);
    }

    double *Y_bar = bar->V + i * r;
    FOR(k, r) Y_bar[k] *= inverse;
    const double D_bar = bar->A[i] -= dot(r, Y_bar, L->W + i * r);
    FOR(k, r) SU_bar[k] = -Y_bar[k] - D_bar * U[k], Z_bar[k] = SU_bar[k] - D_bar * U[k];
    FOR(a, r) {
      bar->U[i * r + a] += dot(r, S + a * r, Z_bar) - 2 * D_bar * Z[a];
      FOR(b, r) S_bar[a * r + b] += 0.5 * (SU_bar[a] * U[b] + U[a] * SU_bar[b]);
    }

    for (int64_t j = i - 1; j >= first; j--) {
      const double h = H[j - first], g = G[base + j], *Z_j = Zs + (j - first) * r;
      const double *W = L->W + j * r;
      const double g_bar = (bar->F[base + j] - D_bar * h) / L->D[j];
      FOR(k, r) Z_updated[k] = Z_j[k] + h * W[k];
      add_block_outer(sh, Z_bar, Z_updated, bar->phi + j * sh.phi_size);
      propagate_state(sh, L->phi + j * sh.phi_size, true, Z_bar, 1);
      const double h_bar = H_bar[j - first] + g_bar - D_bar * g + dot(r, Z_bar, W);
      bar->A[j] -= g_bar * g;
      bar->F[base + j] = h_bar;
      FOR(k, r) {
        bar->V[j * r + k] += h * Z_bar[k];
        bar->U[j * r + k] -= h_bar * Z_j[k];
        Z_bar[k] -= h_bar * L->U[j * r + k];
      }
      const int64_t other = L->base[j], start = j - L->widths[j];
      for (int64_t k = j - 1; k >= (start > first ? start : first); k--) {
        H_bar[k - first] -= h_bar * G[other + k];
        bar->F[other + k] -= h_bar * H[k - first];
      }
    }
  }
}

/* out = L in, or L^-1 in if `solve`, for entries `stride` apart. If `solve`, `out` may alias
 * `in`. */
INLINE void sweep_lower(shape sh, bool fixed, const leaf_factor *L, bool solve, const double *in,
                        double *out, int64_t stride) {
  const int r = sh.rank;
  const double *x = solve ? out : in;
  STATE_VECTOR(f, 0);
  FOR(k, r) f[k] = 0;
  for (int64_t i = 0; i < L->n; i++) {
    double sum = 0;
    for (int64_t j = i - L->widths[i]; j < i; j++) sum += L->G[L->base[i] + j] * x[j * stride];
    sum += dot(r, L->U + i * r, f);
    out[i * stride] = in[i * stride] + (solve ? -sum : sum);
    FOR(k, r) f[k] += L->W[i * r + k] * x[i * stride];
    if (i + 1 < L->n) propagate_state(sh, L->phi + i * sh.phi_size, false, f, 1);
  }
}

/* As `sweep_lower`, with L'. */
INLINE void sweep_upper(shape sh, bool fixed, const leaf_factor *L, bool solve, const double *in,
                        double *out, int64_t stride) {
  const int r = sh.rank;
  const double sign = solve ? -1 : 1;
  STATE_VECTOR(g, 0);
  FOR(k, r) g[k] = 0;
  for (int64_t i = 0; i < L->n; i++) out[i * stride] = in[i * stride];
  for (int64_t i = L->n - 1; i >= 0; i--) {
    out[i * stride] += dot(r, L->W + i * r, g);
    const double x = sign * (solve ? out : in)[i * stride];
    for (int64_t j = i - 1; j >= i - L->widths[i]; j--) out[j * stride] += L->G[L->base[i] + j] * x;
    FOR(k, r) g[k] += L->U[i * r + k] * x;
    if (i) propagate_state(sh, L->phi + (i - 1) * sh.phi_size, true, g, 1);
  }
}

/* Adds the gradient of left' L right to the adjoints of U, W (in bar->V), Phi and G (in bar->F).
 * This is the reverse of all four sweeps. `tape` holds n x rank values. */
INLINE void pull_back_bilinear_rows(shape sh, bool fixed, const leaf_factor *L, const double *left,
                                    const double *right, int64_t stride, double *tape,
                                    const leaf_adjoints *bar) {
  const int r = sh.rank;
  STATE_VECTOR(f, 0);
  STATE_VECTOR(g, 1);
  FOR(k, r) f[k] = g[k] = 0;
  for (int64_t i = 0; i < L->n; i++) {
    const double l = left[i * stride];
    for (int64_t j = i - L->widths[i]; j < i; j++) bar->F[L->base[i] + j] += l * right[j * stride];
    FOR(k, r) {
      bar->U[i * r + k] += l * f[k];
      tape[i * r + k] = f[k] += L->W[i * r + k] * right[i * stride];
    }
    if (i + 1 < L->n) propagate_state(sh, L->phi + i * sh.phi_size, false, f, 1);
  }
  for (int64_t i = L->n - 2; i >= 0; i--) {
    FOR(k, r) g[k] += L->U[(i + 1) * r + k] * left[(i + 1) * stride];
    add_block_outer(sh, g, tape + i * r, bar->phi + i * sh.phi_size);
    propagate_state(sh, L->phi + i * sh.phi_size, true, g, 1);
    FOR(k, r) bar->V[i * r + k] += g[k] * right[i * stride];
  }
}

#define ON_SHAPE(singles, pairs, function, ...)        \
  have_same_blocks(L->sh, FIXED_SHAPE(singles, pairs)) \
      ? function(FIXED_SHAPE(singles, pairs), true, L, __VA_ARGS__)
#define BY_SHAPE(...)                                                    \
  (ON_SHAPE(0, 0, __VA_ARGS__) : ON_SHAPE(0, 1, __VA_ARGS__) : ON_SHAPE( \
      0, 2, __VA_ARGS__) : ON_SHAPE(1, 2, __VA_ARGS__) : ANY_LEAF_SHAPE(__VA_ARGS__))
#define ANY_LEAF_SHAPE(function, ...) function(L->sh, false, L, __VA_ARGS__)

static bool factorise_leaf(const leaf_factor *L, const double *A, const double *V, const double *F,
                           pivot_rule rule, double *prediction_pivots) {
  return BY_SHAPE(factorise_rows, A, V, F, rule, prediction_pivots);
}

static void pull_back_leaf_factorisation(const leaf_factor *L, const leaf_adjoints *bar) {
  BY_SHAPE(pull_back_factor_rows, bar);
}

static void apply_leaf_lower(const leaf_factor *L, bool solve, const double *in, double *out,
                             int64_t stride) {
  BY_SHAPE(sweep_lower, solve, in, out, stride);
}

static void apply_leaf_upper(const leaf_factor *L, bool solve, const double *in, double *out,
                             int64_t stride) {
  BY_SHAPE(sweep_upper, solve, in, out, stride);
}

static void pull_back_leaf_bilinear(const leaf_factor *L, const double *left, const double *right,
                                    int64_t stride, double *tape, const leaf_adjoints *bar) {
  BY_SHAPE(pull_back_bilinear_rows, left, right, stride, tape, bar);
}

#undef UNROLL

#endif
