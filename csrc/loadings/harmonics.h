/* The loadings of a Fourier series whose coefficients differ between series. */
#ifndef SPLEAF_LOADINGS_HARMONICS_H
#define SPLEAF_LOADINGS_HARMONICS_H

#include "arrays.h"
#include "model/plan.h"
#include "vector/elementary.h"

enum { HARMONICS_T = 1, HARMONICS_SERIES, HARMONICS_FREQUENCY, HARMONICS_Z, HARMONICS_COLUMNS = 6 };

/* Loads table[indices[lane]] into each lane. */
INLINE vec gather_entries(const double *table, bits indices) {
#define LANE_ENTRY(lane) table[indices[lane]]
  return (vec)EACH_LANE(LANE_ENTRY);
#undef LANE_ENTRY
}

INLINE void scatter_add(double *table, bits indices, vec x) {
  UNROLL_UP_TO(8) for (int lane = 0; lane < LANES; lane++) table[indices[lane]] += x[lane];
}

/* Configuration: H, the number of series, R. In: t, each row's series, the angular frequency, and
 * the real and imaginary parts of z, of shape (H + 1, series, R). Out: (2H + 1) R columns, the real
 * and (except for h = 0) imaginary parts of z exp(i h frequency (t - t[0])). If `reverse`, the
 * columns' adjoints are inputs, and those of the frequency and of z are outputs. */
INLINE int run_harmonics(const spleaf_array *args, int64_t count, bool reverse) {
  if (args[0].size != 3) return SPLEAF_BAD_CALL;
  const int64_t *config = args[0].data, H = config[0], S = config[1], R = config[2];
  if (H < 0 || H > MAX_RANK || S < 1 || S > INT32_MAX || R < 1 || R > MAX_RANK)
    return SPLEAF_BAD_CALL;
  const int width = (int)((2 * H + 1) * R);
  if (count != HARMONICS_COLUMNS + width + 3 * reverse) return SPLEAF_BAD_CALL;
  const spleaf_array *z = args + HARMONICS_Z, *columns = args + HARMONICS_COLUMNS;
  const spleaf_array *bars = columns + width;
  const int64_t n = args[HARMONICS_T].size;
  if (args[HARMONICS_SERIES].size != n || args[HARMONICS_FREQUENCY].size != 1 ||
      !have_size(z, 2, (H + 1) * S * R) || !have_size(columns, width, n) ||
      (reverse && !have_same_sizes(bars, args + HARMONICS_FREQUENCY, 3)))
    return SPLEAF_BAD_LENGTH;

  const double *t = args[HARMONICS_T].data, *series = args[HARMONICS_SERIES].data;
  const double *real = z[0].data, *imaginary = z[1].data;
  const double frequency = *(const double *)args[HARMONICS_FREQUENCY].data;
  double *a_bar = reverse ? bars[1].data : NULL, *b_bar = reverse ? bars[2].data : NULL;
  vec frequency_bar = {0};
  if (reverse) fill_arrays(bars, 3, 0);
  for (int64_t i = 0; i < n; i += LANES) {
    const int64_t remaining = n - i;
    const vec labels = load_lanes(series + i, remaining), shifted = labels + ROUNDING_SHIFT;
    if (!all_lanes(
            (bits)((labels >= 0) & (labels < (double)S) & (shifted - ROUNDING_SHIFT == labels))))
      return SPLEAF_BAD_INDEX;
    const bits indices = ((bits)shifted ^ (bits)splat(ROUNDING_SHIFT)) * (uint64_t)R;
    const vec elapsed = load_lanes(t + i, remaining) - t[0];
    vec sine, cosine;
    sincos_turns(elapsed * (frequency / (2 * PI)), &sine, &cosine);
    const spleaf_array *column = columns;
    for (int64_t k = 0; k < R; k++, column++)
      if (reverse)
        scatter_add(a_bar + k, indices, load_lanes((const double *)column->data + i, remaining));
      else
        store_lanes((double *)column->data + i, remaining, gather_entries(real + k, indices));
    vec c = cosine, s = sine;
    for (int64_t h = 1; h <= H; h++) {
      for (int64_t k = h * S * R; k < h * S * R + R; k++, column += 2) {
        const vec a = gather_entries(real + k, indices), b = gather_entries(imaginary + k, indices);
        double *x = (double *)column[0].data + i, *y = (double *)column[1].data + i;
        if (!reverse) {
          store_lanes(x, remaining, a * c - b * s), store_lanes(y, remaining, a * s + b * c);
          continue;
        }
        const vec x_bar = load_lanes(x, remaining), y_bar = load_lanes(y, remaining);
        const vec real_bar = x_bar * c + y_bar * s, imaginary_bar = y_bar * c - x_bar * s;
        scatter_add(a_bar + k, indices, real_bar), scatter_add(b_bar + k, indices, imaginary_bar);
        frequency_bar += (double)h * elapsed * (imaginary_bar * a - real_bar * b);
      }
      const vec next = c * cosine - s * sine;
      s = s * cosine + c * sine, c = next;
    }
  }
  if (reverse) *(double *)bars[0].data = lane_sum(frequency_bar);
  return SPLEAF_OK;
}

#endif
