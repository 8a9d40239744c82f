/* The columns of the linear model, whitened, and their products: the Gram matrix Z'Z.
 *
 * Given its frequency, eccentricity and phase, a planet is linear in two amplitudes. So it is a
 * pair of columns, and a proposal costs one pair's whitening and products. */
#ifndef SPLEAF_DETECT_COLUMNS_H
#define SPLEAF_DETECT_COLUMNS_H

#include "detect/whiten.h"
#include "orbit/kepler.h"

enum { DATA = 0 }; /* the column that holds the velocities */

#define GRAM(batch, a, b) (batch)->gram[(a) * (batch)->width + (b)]

/* Fills a slot with each chain's orbit at the observation times. With theta the true anomaly, the
 * two columns are cos(theta + omega) + e cos omega and sin(theta + omega) + e sin omega. */
static void compute_orbit_columns(chain_batch *batch, const planet *const planets[LANES],
                                  int slot) {
  const problem *p = batch->p;
  vec frequency = {0}, phase = {0}, omega = {0}, e = {0};
  EACH(lane) {
    frequency[lane] = planets[lane]->frequency;
    phase[lane] = planets[lane]->phase;
    e[lane] = planets[lane]->ecc;
    omega[lane] = planets[lane]->omega;
  }
  vec sin_omega, cos_omega;
  sincos_turns(omega * (0.5 / PI), &sin_omega, &cos_omega);
  pair *out = get_orbit_columns(batch, slot);
  kepler_batch kepler;
  kepler.e[0] = e;
  for (int64_t first = 0; first < p->n; first += KEPLER_BATCH) {
    const int count = p->n - first < KEPLER_BATCH ? (int)(p->n - first) : KEPLER_BATCH;
    for (int j = 0; j < count; j++) {
      const vec turns = p->rows[first + j].t * frequency + phase;
      const vec whole_turns = turns + ROUNDING_SHIFT - ROUNDING_SHIFT;
      kepler.M[j] = 2 * PI * (turns - whole_turns);
    }
    solve_kepler(&kepler, count, true);
    for (int j = 0; j < count; j++)
      out[first + j] = (pair){(kepler.cosine[j] + e) * cos_omega - kepler.sine[j] * sin_omega,
                              kepler.sine[j] * cos_omega + (kepler.cosine[j] + e) * sin_omega};
  }
}

static void compute_all_orbit_columns(chain_batch *batch) {
  static const planet absent = {.frequency = 0};
  for (int slot = 0; slot < count_used_slots(batch); slot++) {
    const planet *planets[LANES];
    EACH(lane)
      planets[lane] =
          slot < get_planet_count(batch, lane) ? batch->chains[lane].planets + slot : &absent;
    compute_orbit_columns(batch, planets, slot);
  }
}

enum { PAIRS_PER_PASS = 3 }; /* their twelve sums fit in the registers */

/* The products of the pair at `column` with `count` pairs from `start` on, in one pass. The sums
 * continue from those of the rows before `rows.first`. */
INLINE void update_gram_block(int count, chain_batch *batch, row_range rows, int column,
                              int start) {
  const int64_t n = batch->p->n;
  const pair *x = get_whitened_columns(batch, column);
  const pair *other_pairs = get_whitened_columns(batch, start);
  vec sums[PAIRS_PER_PASS][2][2] = {{{{0}}}};
  if (rows.first > 0) {
    OVER(j, count) {
      OVER(a, 2)
        OVER(b, 2) sums[j][a][b] = GRAM(batch, column + a, start + 2 * j + b);
    }
  }
  for (int64_t i = rows.first; i < rows.end; i++) {
    OVER(j, count) {
      const pair y = other_pairs[j * n + i];
      sums[j][0][0] += x[i].first * y.first;
      sums[j][0][1] += x[i].first * y.second;
      sums[j][1][0] += x[i].second * y.first;
      sums[j][1][1] += x[i].second * y.second;
    }
  }
  OVER(j, count) {
    OVER(a, 2) {
      OVER(b, 2) {
        GRAM(batch, start + 2 * j + b, column + a) = sums[j][a][b];
        GRAM(batch, column + a, start + 2 * j + b) = sums[j][a][b];
      }
    }
  }
}

/* The products of the pair at `column` with itself and with all columns before `end`. */
static void update_gram(chain_batch *batch, row_range rows, int column, int end) {
  int start = 0;
  for (; start + 2 * PAIRS_PER_PASS <= end; start += 2 * PAIRS_PER_PASS)
    update_gram_block(PAIRS_PER_PASS, batch, rows, column, start);
  /* Each count is a constant, so that its loop unrolls. */
  const int pairs_left = (end - start) / 2;
  if (pairs_left == 2) update_gram_block(2, batch, rows, column, start);
  if (pairs_left == 1) update_gram_block(1, batch, rows, column, start);
  update_gram_block(1, batch, rows, column, column);
}

/* Whitens a slot's orbit, and takes its products with the columns before `end`. */
static void add_slot(chain_batch *batch, row_range rows, int slot, int end) {
  const int column = get_slot_column(batch, slot);
  whiten_pair(batch, rows, get_orbit_columns(batch, slot), column);
  update_gram(batch, rows, column, end);
}

static void add_candidate(chain_batch *batch) {
  add_slot(batch, get_all_rows(batch), get_candidate_slot(batch),
           get_slot_column(batch, count_used_slots(batch)));
}

/* As `add_slot`, for a pair of the data and regressor columns. */
static void add_linear_pair(chain_batch *batch, row_range rows, int column) {
  const int64_t n = batch->p->n;
  const double *from = batch->p->columns + column * n;
  pair *to = get_whitened_columns(batch, column);
  for (int64_t i = rows.first; i < rows.end; i++)
    to[i] = (pair){splat(from[i]), splat(from[n + i])};
  whiten_pair(batch, rows, to, column);
  update_gram(batch, rows, column, column);
}

/* Factorises the noise and recomputes the Gram matrix. Required after any change of the noise. */
static void whiten_all_columns(chain_batch *batch) {
  const problem *p = batch->p;
  if (!has_fixed_noise(p)) factorise_noise(batch, true);
  for (row_range rows = get_tile(batch, 0); rows.first < p->n; rows = get_tile(batch, rows.end)) {
    for (int column = 0; column < p->linear; column += 2) add_linear_pair(batch, rows, column);
    for (int slot = 0; slot < count_used_slots(batch); slot++)
      add_slot(batch, rows, slot, get_slot_column(batch, slot));
  }
}

static void copy_lane(const pair *from, pair *to, int64_t n, int lane) {
  for (int64_t i = 0; i < n; i++) {
    to[i].first[lane] = from[i].first[lane];
    to[i].second[lane] = from[i].second[lane];
  }
}

/* Copies one chain's orbit to another slot, with its whitened columns and their products. */
static void move_slot(chain_batch *batch, int lane, int from, int to) {
  const int source = get_slot_column(batch, from);
  const int target = get_slot_column(batch, to);
  copy_lane(get_orbit_columns(batch, from), get_orbit_columns(batch, to), batch->p->n, lane);
  copy_lane(get_whitened_columns(batch, source), get_whitened_columns(batch, target), batch->p->n,
            lane);
  /* Copying rows and then columns also sets the pair's diagonal block. */
  for (int j = 0; j < 2; j++)
    for (int other = 0; other < batch->width; other++)
      GRAM(batch, target + j, other)[lane] = GRAM(batch, source + j, other)[lane];
  for (int j = 0; j < 2; j++)
    for (int other = 0; other < batch->width; other++)
      GRAM(batch, other, target + j)[lane] = GRAM(batch, other, source + j)[lane];
}

#endif
