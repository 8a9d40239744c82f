/* Small square matrices for the segment boundaries, with each row padded to whole vectors. */
#ifndef SPLEAF_LANES_MATRIX_H
#define SPLEAF_LANES_MATRIX_H

#include "vector/simd.h"

#define MATRIX_AT(matrix, stride, i, j) (((double *)((matrix) + (i) * (stride)))[j])

#define UNROLL UNROLL_UP_TO(10)

/* A matrix that is read one entry at a time: (i, k) is at entries[i row_step + k column_step]. */
typedef struct {
  const double *entries;
  int row_step, column_step;
} strided;

#define UNTRANSPOSED(matrix, stride) ((strided){(const double *)(matrix), (stride) * LANES, 1})
#define TRANSPOSED(matrix, stride) ((strided){(const double *)(matrix), 1, (stride) * LANES})

/* out += A B, or out -= A B if `subtract`, where B is square and A has `rows` rows. */
INLINE void add_product(int rank, int rows, bool subtract, strided A, const vec *restrict B,
                        vec *restrict out) {
  const int width = count_vectors(rank);
  for (int v = 0; v < width; v++)
    for (int i = 0; i < rows; i += 2) { /* two rows at once; an odd last row is computed twice */
      const int other = i + 1 < rows ? i + 1 : i;
      vec first = -splat(0), second = -splat(0);
      FOR(k, rank) {
        first += A.entries[i * A.row_step + k * A.column_step] * B[k * width + v];
        second += A.entries[other * A.row_step + k * A.column_step] * B[k * width + v];
      }
      out[i * width + v] += subtract ? -first : first;
      if (other > i) out[other * width + v] += subtract ? -second : second;
    }
}

/* A's rows, permuted by `order`, equal L U. U has a unit diagonal, which is not stored. */
typedef struct {
  vec *L, *U;
  double *inverses; /* of L's diagonal */
  int *order;
} lu_factors;

/* LU factorisation with partial pivoting. On entry f.L holds A. */
INLINE void factorise_lu(int rank, lu_factors f) {
  const int width = count_vectors(rank);
  for (int i = 0; i < rank; i++) f.order[i] = i;
  FOR(k, rank) {
    int pivot_row = k;
    double max_magnitude = fabs(MATRIX_AT(f.L, width, k, k));
    for (int i = k + 1; i < rank; i++) {
      const double size = fabs(MATRIX_AT(f.L, width, i, k));
      if (size > max_magnitude) pivot_row = i, max_magnitude = size;
    }
    if (pivot_row != k) {
      const int row = f.order[pivot_row];
      f.order[pivot_row] = f.order[k], f.order[k] = row;
      for (int v = 0; v < width; v++) {
        const vec temporary = f.L[pivot_row * width + v];
        f.L[pivot_row * width + v] = f.L[k * width + v], f.L[k * width + v] = temporary;
      }
    }
    const double inverse = f.inverses[k] = 1 / MATRIX_AT(f.L, width, k, k);
    for (int v = width - 1; v >= (k + 1) / LANES; v--) { /* column k is overwritten last */
      const bits eliminated = make_lane_mask(true, k + 1 - v * LANES);
      const vec right = blend(eliminated, splat(0), f.L[k * width + v] * inverse);
      f.U[k * width + v] = right;
      for (int i = k + 1; i < rank; i++) f.L[i * width + v] -= MATRIX_AT(f.L, width, i, k) * right;
    }
  }
}

/* x = A^-1 b, where the entries of x and of b are vectors `stride` apart. */
INLINE void solve_lu(int rank, lu_factors f, const vec *restrict b, vec *restrict x, int stride) {
  const int width = count_vectors(rank);
  FOR(i, rank) {
    vec sum = b[f.order[i] * stride];
    FOR(k, i) sum -= MATRIX_AT(f.L, width, i, k) * x[k * stride];
    x[i * stride] = sum * f.inverses[i];
  }
  FOR(from_end, rank) {
    const int i = rank - 1 - from_end;
    vec sum = x[i * stride];
    FOR(k, from_end) sum -= MATRIX_AT(f.U, width, i, rank - 1 - k) * x[(rank - 1 - k) * stride];
    x[i * stride] = sum;
  }
}

INLINE void transpose_matrix(int rank, const vec *from, vec *to) {
  const int width = count_vectors(rank);
  for (int a = 0; a < width; a++)
    for (int b = 0; b < width; b++) {
      vec square[LANES];
      FOR(k, LANES) square[k] = a * LANES + k < rank ? from[(a * LANES + k) * width + b] : splat(0);
      transpose(square);
      FOR(k, LANES)
        if (b * LANES + k < rank) to[(b * LANES + k) * width + a] = square[k];
    }
}

#undef UNROLL

#endif
