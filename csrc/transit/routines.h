/* The routines for the change of a star's flux in a transit, and for its derivatives. */
#ifndef SPLEAF_TRANSIT_ROUTINES_H
#define SPLEAF_TRANSIT_ROUTINES_H

#include "arrays.h"
#include "transit/samples.h"
#include "transit/transit.h"

/* The inputs. The first seven are an orbit's, with the radius ratio instead of K. The exposure is
 * one value, or one for each row. */
enum {
  TRANSIT_RATIO = ORBIT_K,
  TRANSIT_AXIS = ORBIT_REST,
  TRANSIT_COS_I,
  TRANSIT_U1,
  TRANSIT_U2,
  TRANSIT_EXPOSURE,
  TRANSIT_REST,
  TRANSIT_ELEMENTS = TRANSIT_EXPOSURE - ORBIT_PERIOD
};

static double get_scalar_argument(const spleaf_array *args, int index) {
  return *(const double *)args[index].data;
}

/* The unocculted stellar flux, divided by pi. */
static double compute_stellar_flux(const transit *tr) { return 1 - tr->u1 / 3 - tr->u2 / 6; }

/* Returns false if the parameters are invalid. */
static bool read_transit(transit *tr, const spleaf_array *args) {
  *tr = (transit){read_orbit(args),
                  get_scalar_argument(args, TRANSIT_RATIO),
                  get_scalar_argument(args, TRANSIT_AXIS),
                  get_scalar_argument(args, TRANSIT_COS_I),
                  get_scalar_argument(args, TRANSIT_U1),
                  get_scalar_argument(args, TRANSIT_U2)};
  return tr->o.valid && tr->p >= 0 && tr->p < 1e50 && tr->a > 0 && tr->a < 1e50 &&
         fabs(tr->cos_i) <= 1 && compute_stellar_flux(tr) > 0 && isfinite(compute_stellar_flux(tr));
}

#define EXPOSURE_ERROR 1e-7 /* in relative flux: the target that sets the node count */
#define CONTACT_MARGIN 2    /* in interval lengths; beyond it the node count is halved */

typedef struct {
  double contacts[CONTACTS];        /* in turns since the first one */
  double first;                     /* in turns since t_ref */
  double max_length[MAX_NODES];     /* [j]: the longest interval, in turns, for j + 1 nodes */
  quadrature_rule rules[MAX_NODES]; /* computed lazily */
} integrator;

/* At a contact the flux changes as t^1.5. There, n nodes on an interval of r ingress durations have
 * an error of about 0.1 r^1.5/n^5 of the depth. */
static void prepare_rules(integrator *in, const transit *tr) {
  const double size = fmin(tr->p, 1);
  const double speed = 2 * PI * tr->a * (1 + tr->o.h) / sqrt((1 - tr->o.e) * (1 + tr->o.e));
  const double one_node = 2 * size / speed * cbrt(pow(EXPOSURE_ERROR / (0.1 * size * size), 2));
  for (int j = 0; j < MAX_NODES; j++) {
    const double n = j + 1;
    in->max_length[j] = one_node * n * n * n * cbrt(n);
    in->rules[j].count = 0;
  }
}

/* Adds the part of one transit between `start` and `end`, in turns since its first contact. */
static void add_overlap(samples *s, integrator *in, int64_t row, double cycle, double start,
                        double end, double weight) {
  for (int interval = 0; interval < CONTACTS - 1; interval++) {
    const double interval_start = in->contacts[interval], interval_end = in->contacts[interval + 1];
    const double from = start > interval_start ? start : interval_start;
    const double length = (end < interval_end ? end : interval_end) - from;
    if (!(length > 0)) continue;
    int rule_index = 1;
    while (rule_index < MAX_NODES - 1 && length > in->max_length[rule_index]) rule_index++;
    const double margin = CONTACT_MARGIN * length;
    if (from - interval_start > margin && interval_end - from - length > margin)
      rule_index = (rule_index + 1) / 2;
    quadrature_rule *r = in->rules + rule_index;
    if (!r->count) make_gauss_legendre(r, rule_index + 1);
    for (int j = 0; j < r->count; j++)
      add_sample(s, row, in->first + cycle + (from + length * r->nodes[j]),
                 weight * length * r->weights[j]);
  }
}

/* `turns` is the row's time since a first contact, and `length` its exposure. */
static void add_exposure(samples *s, integrator *in, int64_t row, double turns, double length) {
  const double first = floor(turns - length / 2), last = floor(turns + length / 2);
  const double start = (turns - first) - length / 2, end = (turns - first) + length / 2;
  const double weight = 1 / (end - start); /* uses the length after rounding */
  add_overlap(s, in, row, first, start, end, weight);
  if (last > first) add_overlap(s, in, row, last, 0, end - (last - first), weight);
  /* The transits between `first` and `last` are identical, with derivatives linear in the cycle. */
  if (last > first + 1) {
    const double earlier = floor((first + last) / 2), later = first + last - earlier;
    add_overlap(s, in, row, earlier, 0, 1, weight * (last - first - 1) / 2);
    add_overlap(s, in, row, later, 0, 1, weight * (last - first - 1) / 2);
  }
}

#define MIN_EXPOSURE 1e-9 /* in turns; a shorter one is treated as instantaneous */
#define MAX_TURNS 0x1p40

/* From row i on, skips whole vectors of times more than `max_distance` turns from any mid-transit.
 * That is most of them, so this loop contains no calls. */
static int64_t skip_out_of_transit(const double *t, int64_t i, int64_t n, double centre,
                                   double frequency, double max_distance) {
  for (; i + 2 * LANES <= n; i += LANES) {
    const vec turns = (load_lanes(t + i, LANES) - centre) * frequency;
    const vec distance = abs_v(turns - (turns + ROUNDING_SHIFT - ROUNDING_SHIFT));
    if (!no_lanes(~((bits)(distance > max_distance) & (bits)(abs_v(turns) < MAX_TURNS)))) break;
  }
  return i;
}

/* Queues the samples of each row that overlaps a transit. Returns false if a time or an exposure is
 * NaN or out of range. */
static bool sample_rows(samples *s, const spleaf_array *args) {
  const int64_t n = args[ORBIT_T].size;
  const double *t = args[ORBIT_T].data, *exposure = args[TRANSIT_EXPOSURE].data;
  const bool by_row = args[TRANSIT_EXPOSURE].size != 1;
  const bool has_exposure = by_row || *exposure != 0;
  integrator in;
  if (!find_contacts(&s->tr, has_exposure, in.contacts)) return true;
  in.first = in.contacts[0];
  for (int j = 0; j < CONTACTS; j++) in.contacts[j] -= in.first;
  if (has_exposure) prepare_rules(&in, &s->tr);
  prepare_disc(&s->d, s->tr.p, s->tr.u1, s->tr.u2);
  s->scale = -1 / (PI * compute_stellar_flux(&s->tr));

  const double frequency = 1 / s->tr.o.period, half = in.contacts[CONTACTS - 1] / 2;
  const double t_ref = s->tr.o.t_ref, middle = in.first + half;
  const vec same_length = splat(by_row ? 0 : *exposure * frequency);
  vec square_sum = {0}; /* the sum of the squares of all turns and lengths; NaN if one of them is */
  const double max_distance = 1.01 * (half + same_length[0] / 2); /* with a margin for rounding */
  for (int64_t i = 0; i < n; i += LANES) {
    if (!by_row)
      i = skip_out_of_transit(t, i, n, t_ref + middle / frequency, frequency, max_distance);
    const vec turns = (load_lanes(t + i, n - i) - t_ref) * frequency - middle;
    const vec length = by_row ? load_lanes(exposure + i, n - i) * frequency : same_length;
    const vec distance = abs_v(turns - (turns + ROUNDING_SHIFT - ROUNDING_SHIFT)) - 0.5 * length;
    square_sum += turns * turns + length * length;
    if (no_lanes((bits)(distance < half))) continue;
    for (int lane = 0; lane < LANES && i + lane < n; lane++) {
      if (!(distance[lane] < half)) continue;
      if (length[lane] < MIN_EXPOSURE)
        add_sample(s, i + lane, turns[lane] + middle, 1);
      else
        add_exposure(s, &in, i + lane, turns[lane] + half, length[lane]);
    }
  }
  flush_samples(s);
  return lane_sum(square_sum) < MAX_TURNS * MAX_TURNS;
}

static bool has_transit_sizes(const spleaf_array *args) {
  const int64_t exposures = args[TRANSIT_EXPOSURE].size;
  return have_size(args + ORBIT_PERIOD, TRANSIT_ELEMENTS, 1) &&
         (exposures == 1 || exposures == args[ORBIT_T].size);
}

/* Out: the change in relative flux; NaN for invalid parameters. */
static int run_transit(const spleaf_array *args, int64_t count) {
  if (count != TRANSIT_REST + 1) return SPLEAF_BAD_CALL;
  const spleaf_array out = args[TRANSIT_REST];
  if (!has_transit_sizes(args) || out.size != args[ORBIT_T].size) return SPLEAF_BAD_LENGTH;
  if (!out.size) return SPLEAF_OK;
  samples s = {.flux = out.data};
  fill_arrays(&out, 1, 0);
  if (!read_transit(&s.tr, args) || !sample_rows(&s, args)) fill_arrays(&out, 1, NAN);
  return SPLEAF_OK;
}

/* In: also the flux's adjoint. Out: the adjoint of each element, and of the times unless that array
 * is empty; 0 for invalid parameters. */
static int run_transit_reverse(const spleaf_array *args, int64_t count) {
  if (count != TRANSIT_REST + 2 + TRANSIT_ELEMENTS) return SPLEAF_BAD_CALL;
  const int64_t n = args[ORBIT_T].size;
  const spleaf_array *out = args + TRANSIT_REST + 1, *times = out + TRANSIT_ELEMENTS;
  if (!has_transit_sizes(args) || args[TRANSIT_REST].size != n ||
      !have_size(out, TRANSIT_ELEMENTS, 1) || (times->size && times->size != n))
    return SPLEAF_BAD_LENGTH;
  samples s = {.flux_bar = args[TRANSIT_REST].data, .t_bar = times->size ? times->data : NULL};
  fill_arrays(out, TRANSIT_ELEMENTS + 1, 0);
  if (!read_transit(&s.tr, args) || !sample_rows(&s, args)) {
    fill_arrays(times, 1, 0);
    return SPLEAF_OK;
  }

  const orbit *o = &s.tr.o;
  const double S0 = lane_sum(s.sums.S[0]), S1 = lane_sum(s.sums.S[1]), S2 = lane_sum(s.sums.S[2]);
  /* Limb darkening also changes the stellar flux, by which the result is normalised. */
  const double normalisation_term =
      (s.d.c[0] * S0 + s.d.c[1] * S1 + s.d.c[2] * S2) / compute_stellar_flux(&s.tr);
  const double longitude_bar = lane_sum(s.sums.longitude), mean_motion = 2 * PI / o->period;
  const double e_bar = lane_sum(s.sums.e), omega_bar = lane_sum(s.sums.omega);
  const double bars[TRANSIT_ELEMENTS] = {-lane_sum(s.sums.longitude_turns) * mean_motion,
                                         lane_sum(s.sums.p),
                                         longitude_bar,
                                         -longitude_bar * mean_motion,
                                         o->cos_omega * e_bar - o->sin_omega * omega_bar,
                                         o->sin_omega * e_bar + o->cos_omega * omega_bar,
                                         lane_sum(s.sums.a) / s.tr.a,
                                         lane_sum(s.sums.cos_i),
                                         S1 - S0 + normalisation_term / 3,
                                         2 * S1 - S0 - S2 + normalisation_term / 6};
  for (int k = 0; k < TRANSIT_ELEMENTS; k++) *(double *)out[k].data = bars[k];
  return SPLEAF_OK;
}

#ifndef SPLEAF_RUN_TRANSIT
#define SPLEAF_RUN_TRANSIT spleaf_transit_baseline
#endif

int SPLEAF_RUN_TRANSIT(int routine, const spleaf_array *args, int64_t count) {
  return routine == SPLEAF_TRANSIT ? run_transit(args, count) : run_transit_reverse(args, count);
}

#endif
