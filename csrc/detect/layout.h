/* The records that Python and the sampler share. cffi exports them, so Python takes every index and
 * every field offset from here. Each record is a sequence of doubles, integers included, so that
 * NumPy can view it. */
#ifndef SPLEAF_DETECT_LAYOUT_H
#define SPLEAF_DETECT_LAYOUT_H

/* BEGIN CDEF */
enum { KERNEL_RANK = 8, MOST_NIGHT_COLUMNS = 32, MOST_PLANETS = 32, MOST_LINEAR = 512 };
enum { PRIOR_CELLS = 128 }; /* of a user-defined prior */
enum { LEVELS = 8 };        /* of an outlier's variance; level 0 is none */
enum { USUAL_ROW, SUSPECT_ROW, WHOLE_NIGHT, CLASSES }; /* each class has its own outlier rate */

/* The logs of the parameters come in this order. Then each instrument's jitter, each one's
 * calibration, and the prior widths of the linear terms. */
enum detect_parameter {
  ROTATION_PERIOD,
  COHERENCE, /* the decay time, in rotations */
  GROWTH,    /* of the rotation's log amplitude with the activity level */
  FAST_TIME,
  DRIFT_TIME,
  FIRST_AMPLITUDE,
  ROTATION_SIGMA = FIRST_AMPLITUDE,
  SECOND_HARMONIC, /* over the first */
  THIRD_HARMONIC,
  FAST_SIGMA,
  DRIFT_SIGMA,
  FIRST_JITTER
};

/* In time order, unless the noise is fixed. */
typedef struct {
  double t, variance, night_variance, outlier_variance, activity;
  double instrument, jitter_group; /* row groups are indexed after the instruments */
  double column, opens_night;      /* nights that overlap have different state columns */
  double row_class, night_class;   /* NONE if it cannot be an outlier */
} row;

/* For a logarithm x: rising as exp(x) from `bottom` to `low`, flat up to `knee`, then falling as
 * exp(-slope x) up to `high`. A user-defined prior is a table of equal cells from `low` to `high`
 * instead: `sums` is then their cumulative sum, which ends at 1, and otherwise all 0. */
typedef struct {
  double bottom, low, knee, high, slope;
  double sums[PRIOR_CELLS + 1];
} log_prior;

/* Fixed if sigma is 0; with its default prior if sigma is infinite. */
typedef struct {
  double mean, sigma;
} normal_prior;

enum { LOG_PERIOD, CONJUNCTION, ECCENTRICITY, OMEGA, ELEMENTS };
typedef struct {
  normal_prior element[ELEMENTS];
  double one_column; /* whether omega is an element, and only K is linear */
} known_planet;

typedef struct {
  double lowest, highest;    /* frequency */
  double short_from, rarity; /* the prior is lower by this factor at higher frequencies */
  double closest_ratio, closest_resolved_ratio, count_ratio;
  double ecc_a, ecc_b, highest_ecc;
  double fixed_ecc;                 /* NONE, unless the user fixed it */
  double ecc_sums[PRIOR_CELLS + 1]; /* a user prior on [0, `highest_ecc`]; or all 0 */
  double log_normaliser;            /* of the density of frequency and eccentricity */
  log_prior width;
  double smooth; /* 1 for oscillators, 0 for damped cosines */
  double level_variance[LEVELS], level_weight[CLASSES][LEVELS];
} settings;

/* The velocity is a (cos(theta + omega) + e cos omega) + b (sin(theta + omega) + e sin omega),
 * where theta is the true anomaly. */
typedef struct {
  double frequency, ecc, phase; /* the mean anomaly at t = 0, in turns */
  double omega, conjunction;    /* for known planets */
  double log_width, a, b;       /* the prior sigma of a and b, and their last draw */
} planet;

/* The bounds of a mode in frequency and log width. All 0 means no planet. */
typedef struct {
  double low_frequency, high_frequency, low_width, high_width;
} orbit_box;

/* The quantiles of a parameter's log in each mode of a mode jump. They must be increasing. */
enum { MOST_CARRIED = 8, QUANTILES = 7 };
typedef struct {
  double index, knots[2][QUANTILES];
} carried_parameter;

/* A mode-jump proposal; see mode_jumps.h. */
typedef struct {
  orbit_box boxes[2];
  double carried_count;
  carried_parameter carried[MOST_CARRIED];
} orbit_switch;

/* Empirical quantiles of a parameter's log: the increasing edges of equal-probability cells. */
enum { USUAL_CELLS = 16 };
typedef struct {
  double edges[USUAL_CELLS + 1];
} usual_values;

/* A chain's state is this header, `slots` planets (the known ones first), the parameters, the
 * linear coefficients, then an outlier level for each row and for the night that each row
 * starts. */
typedef struct {
  double count, rung, log_likelihood;
} state_head;
/* END CDEF */

#endif
