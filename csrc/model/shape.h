/* The block structure of the state. Where a shape is a compile-time constant, loops over it
 * unroll and the state lives in registers; the same code serves any shape at run time. */
#ifndef SPLEAF_MODEL_SHAPE_H
#define SPLEAF_MODEL_SHAPE_H

#include "model/model.h"
#include "vector/simd.h"

/* A pivot below this fraction of its diagonal entry has under five digits left after
 * cancellation. */
#define MIN_RELATIVE_PIVOT 1e-11

typedef struct {
  int singles, pairs, wide; /* blocks of size 1, 2 and more, in that order */
  const model_block *wide_blocks;
  int rank, phi_size;
  bool dense;  /* U and V are given in full for each row */
  bool scaled; /* dense only because a block larger than 1x1 has an alpha; U is still along e_1 */
  bool deduplicates_phi; /* blocks with equal Phi store it, and its summed adjoint, in the first */
} shape;

typedef struct {
  int size, offset, phi_offset;
} block;

#define FIXED_SHAPE(singles, pairs)                                                          \
  ((shape){singles, pairs, 0, NULL, (singles) + 2 * (pairs), (singles) + 4 * (pairs), false, \
           false, false})

INLINE bool have_same_blocks(shape a, shape b) {
  return a.singles == b.singles && a.pairs == b.pairs && a.wide == b.wide;
}

static shape make_shape(const model *m, bool dense) {
  shape sh = {.rank = m->rank, .phi_size = m->phi_size, .dense = dense};
  for (const model_block *b = m->blocks; b < m->blocks + m->block_count; b++) {
    sh.singles += b->size == 1, sh.pairs += b->size == 2;
    if (b->size > 2 && !sh.wide++) sh.wide_blocks = b;
    sh.dense |= b->beta != NONE;
    sh.scaled |= b->alpha != NONE && b->size > 1;
  }
  sh.scaled &= !sh.dense;
  sh.dense |= sh.scaled;
  return sh;
}

INLINE int get_phi_index(block b, int i, int j) { return b.phi_offset + i * b.size + j; }
INLINE int get_lower_index(int i, int j) { return i * (i + 1) / 2 + j; }
INLINE int get_symmetric_index(int i, int j) {
  return i >= j ? get_lower_index(i, j) : get_lower_index(j, i);
}
INLINE int get_triangle_size(int rank) { return get_lower_index(rank, 0); }

/* Runs the body for each block; sizes 1 and 2 are compile-time constants. */
#define FOR_BLOCKS(sh, b, ...)                                           \
  do {                                                                   \
    FOR(single, sh.singles) {                                            \
      const block b = {1, single, single};                               \
      __VA_ARGS__                                                        \
    }                                                                    \
    FOR(pair, sh.pairs) {                                                \
      const block b = {2, sh.singles + 2 * pair, sh.singles + 4 * pair}; \
      __VA_ARGS__                                                        \
    }                                                                    \
    for (int index = 0; index < sh.wide; index++) {                      \
      const model_block *wide = sh.wide_blocks + index;                  \
      const block b = {wide->size, wide->offset, wide->phi_offset};      \
      __VA_ARGS__                                                        \
    }                                                                    \
  } while (0)

#endif
