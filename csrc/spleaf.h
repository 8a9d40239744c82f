/* The library's public interface: one entry point that runs a routine on flat arrays.
 *
 * Every back end (cffi, PyTensor's C, Numba) calls it, so lengths and indices are validated here,
 * where no back end can skip the checks. Calls are stateless. */
#ifndef SPLEAF_H
#define SPLEAF_H

#include <stdint.h>

/* BEGIN CDEF */
typedef struct {
  void *data;   /* contiguous, in C order */
  int64_t size; /* in elements */
} spleaf_array;

enum spleaf_isa { SPLEAF_BASELINE, SPLEAF_AVX2, SPLEAF_AVX512 };

enum spleaf_status {
  SPLEAF_OK,
  SPLEAF_BAD_CALL,
  SPLEAF_BAD_LENGTH,
  SPLEAF_BAD_WIDTH,
  SPLEAF_BAD_TIME,
  SPLEAF_BAD_GROUP,
  SPLEAF_BAD_INDEX,
  SPLEAF_NOT_POSITIVE,
  SPLEAF_TOO_LARGE,
  SPLEAF_NO_MEMORY
};

/* Each routine's arguments are listed where it is defined. The first is always an int64
 * configuration; inputs follow, then outputs. */
enum spleaf_routine {
  SPLEAF_PLAN,
  SPLEAF_LOG_LIKELIHOOD,
  SPLEAF_PREDICT,
  SPLEAF_WHITEN,
  SPLEAF_COLOR,
  SPLEAF_FACTOR,
  SPLEAF_FACTOR_REVERSE,
  SPLEAF_SWEEP,
  SPLEAF_SWEEP_REVERSE,
  SPLEAF_KEPLER,
  SPLEAF_ORBIT,
  SPLEAF_ORBIT_REVERSE,
  SPLEAF_SINUSOIDS,
  SPLEAF_SCALARS,
  SPLEAF_DETECT_SAMPLE,
  SPLEAF_DETECT_SCAN,
  SPLEAF_EXPOSURES,
  SPLEAF_EXPOSURES_REVERSE,
  SPLEAF_HARMONICS,
  SPLEAF_HARMONICS_REVERSE,
  SPLEAF_TRANSIT,
  SPLEAF_TRANSIT_REVERSE,
  SPLEAF_TABULATE,
  SPLEAF_TABULATED_LOG_LIKELIHOOD
};

/* The operations of SPLEAF_SCALARS, each named after its class in pytensor.scalar. */
enum spleaf_scalar {
  SCALAR_ADD,
  SCALAR_SUB,
  SCALAR_MUL,
  SCALAR_TRUEDIV,
  SCALAR_POW,
  SCALAR_NEG,
  SCALAR_ABS,
  SCALAR_SIGN,
  SCALAR_FLOOR,
  SCALAR_MAXIMUM,
  SCALAR_MINIMUM,
  SCALAR_SQR,
  SCALAR_SQRT,
  SCALAR_RECIPROCAL,
  SCALAR_EXP,
  SCALAR_EXPM1,
  SCALAR_LOG,
  SCALAR_LOG1P,
  SCALAR_SIGMOID,
  SCALAR_SOFTPLUS,
  SCALAR_SIN,
  SCALAR_COS,
  SCALAR_TANH,
  SCALAR_ARCTAN,
  SCALAR_ARCTAN2,
  SCALAR_GAMMALN,
  SCALAR_PSI,
  SCALAR_ERF,
  SCALAR_ERFC,
  SCALAR_ERFCX,
  SCALAR_SWITCH,
  SCALAR_LT,
  SCALAR_LE,
  SCALAR_GT,
  SCALAR_GE,
  SCALAR_EQ,
  SCALAR_NEQ,
  SCALAR_ISNAN,
  SCALAR_ISINF,
  SCALAR_AND,
  SCALAR_OR,
  SCALAR_INVERT
};

/* Block instructions. Each writes the next free registers, and takes the operands listed here. */
enum spleaf_block {
  BLOCK_ROWS = 64, /* an operation, a count, and three operands as (first register, stride) */
  BLOCK_GATHER,    /* a count, and as many registers to copy */
  BLOCK_SUM,       /* a count, and the first register */
  BLOCK_PRODUCT,   /* a vector times a matrix: the vector's length, the result's, the first register
                      of each factor, and whether the matrix is stored as its transpose */
  BLOCK_CALL       /* a routine, a count, and its arguments as (first register, size); an output's
                      first register is -1 */
};

enum { MOST_AXES = 128, KNOTS = 5 };

/* A SPLEAF_SCALARS program with one input, for a sampler that calls C without Python. If `axes`
 * (the whitening matrix) is not empty, the sampler's x maps to `origin` + z, with z = x `axes`. If
 * `bends` (a monotone marginal transform, 1 + KNOTS rows) is not empty, each z is first replaced by
 * bends[0] z + sum_j bends[1 + j] hypot(1, z - knot j). The knots are the integers centred on 0. */
typedef struct {
  spleaf_array program, constants, origin, axes, bends;
  int isa;
} spleaf_function;

/* Callbacks with nutpie's signatures. `functions[0]` computes logp and its gradient, and
 * `functions[1]` the trace's values. They return 0 on success, a positive code to reject the point,
 * or a negative code to stop sampling. */
int64_t spleaf_density(uint64_t size, double *x, double *gradient, double *logp,
                       const spleaf_function *functions);
int64_t spleaf_expand(uint64_t size, uint64_t values_size, double *x, double *values,
                      const spleaf_function *functions);

int spleaf_best_isa(void);

/* If the processor does not support `isa`, the best supported instruction set is used. */
int spleaf_call(int isa, int routine, const spleaf_array *args, int64_t count);
/* END CDEF */

#endif
