/* Selects the engine for a model with a LEAF part. The cost models are fitted to ns per row. */
#ifndef SPLEAF_LIKELIHOOD_ENGINE_SELECTION_H
#define SPLEAF_LIKELIHOOD_ENGINE_SELECTION_H

#include "model/leaf_rows.h"
#include "model/shape.h"
#include "window/passes.h"

typedef enum { LANE_ENGINE, WINDOW_ENGINE, STACKED_ENGINE, SERIAL_ENGINE } engine_kind;

enum { MAX_BAND_WIDTH = 63, MAX_WINDOW_WIDTH = 1024 };

/* The lane engine is fastest for a narrow band at high rank, the window engine for a wide band, and
 * the serial engine for a few long rows among short ones. */
static engine_kind select_leaf_engine(const model *m, leaf_statistics leaf_stats) {
  const double n = (double)m->n, r = m->rank,
               simd_cost_factor = LANES == 8   ? 1
                                  : LANES == 4 ? 1.4
                                               : 2.5;
  const window_passes *passes = select_window_passes(make_shape(m, true), leaf_stats.max_width);
  const double per_pair = passes == &window_passes_any ? 22 : 13;
  const double serial =
      100 + 30 * r * r +
      (25 * (r + 1) * (double)leaf_stats.entries + 1.2 * leaf_stats.width_squares) / n;
  const double window = passes->fixed_width ? passes->fixed_width : (double)leaf_stats.windows / n;
  const double square = passes->fixed_width ? 0 : leaf_stats.window_squares / n;
  double windows =
      50 + (15 + per_pair * r) * r + simd_cost_factor * ((4 + 2 * r) * window + 0.45 * square);
  const double state_size = r + leaf_stats.max_width + 4;
  double lanes =
      2.2 * simd_cost_factor * state_size * state_size * (1 + LANES * leaf_stats.max_width / n);
  if (leaf_stats.max_width > MAX_WINDOW_WIDTH) windows = INFINITY;
  if (leaf_stats.max_width > MAX_BAND_WIDTH || get_max_block_size(m) > 2) lanes = INFINITY;
  return serial < fmin(lanes, windows) ? SERIAL_ENGINE
         : lanes < windows             ? LANE_ENGINE
                                       : WINDOW_ENGINE;
}

#endif
