/* A counter-based generator, and the basic distributions that the sampler draws from. */
#ifndef SPLEAF_DETECT_RANDOM_H
#define SPLEAF_DETECT_RANDOM_H

#include "detect/problem.h"
#include "vector/elementary.h"

typedef struct {
  uint64_t counter; /* starts at a random key */
} generator;

/* A uniform number in (0, 1), by SplitMix64 (Steele, Lea & Flood 2014). */
INLINE double draw_uniform(generator *rng) {
  rng->counter += 0x9e3779b97f4a7c15u;
  uint64_t x = rng->counter;
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9u;
  x = (x ^ (x >> 27)) * 0x94d049bb133111ebu;
  x = x ^ (x >> 31);
  return ((double)(x >> 12) + 0.5) * 0x1p-52;
}

/* Returns true with the given `probability`. */
INLINE bool draw_bernoulli(generator *rng, double probability) {
  return draw_uniform(rng) < probability;
}

/* A uniform integer in [0, count). */
INLINE int64_t draw_index(generator *rng, int64_t count) {
  return (int64_t)(draw_uniform(rng) * (double)count);
}

INLINE double draw_uniform_between(generator *rng, double low, double high) {
  return low + (high - low) * draw_uniform(rng);
}

/* A standard normal number, by the Box-Muller transform. */
INLINE double draw_normal(generator *rng) {
  const double radius = sqrt(-2 * log(draw_uniform(rng)));
  return radius * cos(2 * PI * draw_uniform(rng));
}

/* A normal step whose scale is log-uniform, so that no scale needs tuning. It is symmetric if
 * `min_scale` and `max_scale` do not depend on the variable being updated. */
INLINE double draw_multiscale_step(generator *rng, double min_scale, double max_scale) {
  const double size = min_scale * pow(max_scale / min_scale, draw_uniform(rng));
  return size * draw_normal(rng);
}

/* The Metropolis-Hastings test, given ln R. A NaN is rejected. */
INLINE bool accept_proposal(generator *rng, double log_ratio) {
  return log(draw_uniform(rng)) < log_ratio;
}

/* Draws a cell index from `t`, by bisection of the cumulative sum. */
INLINE int64_t draw_cell(generator *rng, table t) {
  const double x = draw_uniform(rng);
  int64_t low = 0;
  int64_t high = t.cells;
  while (high - low > 1) {
    const int64_t middle = (low + high) / 2;
    if (t.sum[middle] <= x)
      low = middle;
    else
      high = middle;
  }
  return low;
}

/* The index of the cell that contains x, of `cells` in [low, high]; clamped to the range. */
INLINE int64_t find_cell(double x, double low, double high, int64_t cells) {
  return (int64_t)fmin(fmax((x - low) / (high - low) * (double)cells, 0), (double)(cells - 1));
}

/* A uniform point in cell number `cell`, of `cells` in [low, high]. */
INLINE double draw_within_cell(generator *rng, int64_t cell, double low, double high,
                               int64_t cells) {
  return low + ((double)cell + draw_uniform(rng)) * (high - low) / (double)cells;
}

INLINE double get_cell_probability(table t, int64_t cell) { return t.sum[cell + 1] - t.sum[cell]; }

#endif
