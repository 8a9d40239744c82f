#include "scalars/scalars.h"

#include <math.h>

#include "arrays.h"
#include "scalars/special.h"
#include "workspace.h"

enum { MAX_ARGUMENTS = 1024 };

/* Squares and their derivatives are most of a model's powers, and pow is slow. */
static inline double power(double x, double y) { return y == 2 ? x * x : y == 1 ? x : pow(x, y); }

static inline double sigmoid(double x) {
  const double small = exp(-fabs(x));
  return (x >= 0 ? 1 : small) / (1 + small);
}

/* Booleans are 1 or 0. NaN propagates as in NumPy. */
static inline __attribute__((always_inline)) double apply_operation(int32_t operation, double x,
                                                                    double y, double z) {
  switch (operation) {
    case SCALAR_ADD: return x + y;
    case SCALAR_SUB: return x - y;
    case SCALAR_MUL: return x * y;
    case SCALAR_TRUEDIV: return x / y;
    case SCALAR_POW: return power(x, y);
    case SCALAR_NEG: return -x;
    case SCALAR_ABS: return fabs(x);
    case SCALAR_SIGN: return x > 0 ? 1 : x < 0 ? -1 : x == 0 ? 0 : x;
    case SCALAR_FLOOR: return floor(x);
    case SCALAR_MAXIMUM: return x > y || isnan(x) ? x : y;
    case SCALAR_MINIMUM: return x < y || isnan(x) ? x : y;
    case SCALAR_SQR: return x * x;
    case SCALAR_SQRT: return sqrt(x);
    case SCALAR_RECIPROCAL: return 1 / x;
    case SCALAR_EXP: return exp(x);
    case SCALAR_EXPM1: return expm1(x);
    case SCALAR_LOG: return log(x);
    case SCALAR_LOG1P: return log1p(x);
    case SCALAR_SIGMOID: return sigmoid(x);
    case SCALAR_SOFTPLUS: return fmax(x, 0) + log1p(exp(-fabs(x)));
    case SCALAR_SIN: return sin(x);
    case SCALAR_COS: return cos(x);
    case SCALAR_TANH: return tanh(x);
    case SCALAR_ARCTAN: return atan(x);
    case SCALAR_ARCTAN2: return atan2(x, y);
    case SCALAR_GAMMALN: return log_gamma(x);
    case SCALAR_PSI: return digamma(x);
    case SCALAR_ERF: return erf(x);
    case SCALAR_ERFC: return erfc(x);
    case SCALAR_ERFCX: return scaled_erfc(x);
    case SCALAR_SWITCH: return x != 0 ? y : z;
    case SCALAR_LT: return x < y;
    case SCALAR_LE: return x <= y;
    case SCALAR_GT: return x > y;
    case SCALAR_GE: return x >= y;
    case SCALAR_EQ: return x == y;
    case SCALAR_NEQ: return x != y;
    case SCALAR_ISNAN: return isnan(x) != 0;
    case SCALAR_ISINF: return isinf(x) != 0;
    case SCALAR_AND: return x != 0 && y != 0;
    case SCALAR_OR: return x != 0 || y != 0;
    case SCALAR_INVERT: return x == 0;
    default: return NAN;
  }
}

static int64_t sum_sizes(const spleaf_array *from, const spleaf_array *to) {
  int64_t total = 0;
  while (from < to) total += from++->size;
  return total;
}

typedef struct {
  const int32_t *next, *end; /* of the instructions */
  double *registers;
  int64_t filled, size;
  int isa;
} machine;

static bool can_read(const machine *m, int64_t first, int64_t stride, int64_t count) {
  const int64_t last = first + stride * (count - 1);
  return first >= 0 && first < m->filled && last >= 0 && last < m->filled;
}

/* Returns NULL if fewer than `count` words remain. */
static const int32_t *read_words(machine *m, int64_t count) {
  return count < 0 || count > m->end - m->next ? NULL : (m->next += count) - count;
}

static double *allocate_registers(machine *m, int64_t count) {
  return count < 0 || count > m->size - m->filled ? NULL
                                                  : m->registers + (m->filled += count) - count;
}

/* Sums and products of whole rows dominate a linear model, so they are vectorised. Each loop
 * processes four entries, since at -O2 a compiler vectorises only loops of known length. */
#define IN_BLOCKS_OF_4(value)          \
  for (; done + 4 <= count; done += 4) \
    for (int k = 0; k < 4; k++) to[done + k] = (value)

/* Returns the number of entries written. */
static int64_t run_vectorised_rows(int32_t operation, double *restrict to, const double *restrict x,
                                   int64_t a, const double *restrict y, int64_t b, int64_t count) {
  int64_t done = 0;
  if (operation == SCALAR_ADD && a == 1 && b == 1) IN_BLOCKS_OF_4(x[done + k] + y[done + k]);
  if (operation == SCALAR_MUL && a == 1 && b == 1) IN_BLOCKS_OF_4(x[done + k] * y[done + k]);
  if (operation == SCALAR_MUL && a == 0 && b == 1) IN_BLOCKS_OF_4(x[0] * y[done + k]);
  if (operation == SCALAR_MUL && a == 1 && b == 0) IN_BLOCKS_OF_4(x[done + k] * y[0]);
  return done;
}
#undef IN_BLOCKS_OF_4

static int run_rows(machine *m) {
  const int32_t *word = read_words(m, 8);
  if (!word) return SPLEAF_BAD_CALL;
  const int64_t count = word[1], a = word[3], b = word[5], c = word[7];
  for (int k = 2; k < 8; k += 2)
    if (!can_read(m, word[k], word[k + 1], count)) return SPLEAF_BAD_CALL;
  const double *x = m->registers + word[2], *y = m->registers + word[4];
  const double *z = m->registers + word[6];
  double *restrict to = allocate_registers(m, count);
  if (!to) return SPLEAF_BAD_CALL;
  const int64_t done = run_vectorised_rows(word[0], to, x, a, y, b, count);
  /* One loop per operation, which hoists the dispatch out of the loop. */
#define ROWS(operation)                                                 \
  case operation:                                                       \
    for (int64_t i = done; i < count; i++)                              \
      to[i] = apply_operation(operation, x[i * a], y[i * b], z[i * c]); \
    break;
#define FOUR(first) ROWS(first) ROWS(first + 1) ROWS(first + 2) ROWS(first + 3)
#define TWENTY(first) FOUR(first) FOUR(first + 4) FOUR(first + 8) FOUR(first + 12) FOUR(first + 16)
  _Static_assert(SCALAR_INVERT < 44, "an operation has no loop");
  switch (word[0]) { TWENTY(0) TWENTY(20) FOUR(40) default : return SPLEAF_BAD_CALL; }
#undef TWENTY
#undef FOUR
#undef ROWS
  return SPLEAF_OK;
}

static int run_gather(machine *m) {
  const int32_t *count = read_words(m, 1), *from = count ? read_words(m, *count) : NULL;
  const uint64_t filled = (uint64_t)m->filled;
  double *to = from ? allocate_registers(m, *count) : NULL;
  if (!to) return SPLEAF_BAD_CALL;
  for (int32_t i = 0; i < *count; i++) {
    if ((uint32_t)from[i] >= filled) return SPLEAF_BAD_CALL;
    to[i] = m->registers[from[i]];
  }
  return SPLEAF_OK;
}

static int run_sum(machine *m) {
  const int32_t *word = read_words(m, 2);
  if (!word || !can_read(m, word[1], 1, word[0]) || !allocate_registers(m, 1))
    return SPLEAF_BAD_CALL;
  const double *x = m->registers + word[1];
  double a = 0, b = 0, c = 0, d = 0;
  int64_t i = 0;
  for (; i + 4 <= word[0]; i += 4) a += x[i], b += x[i + 1], c += x[i + 2], d += x[i + 3];
  for (; i < word[0]; i++) a += x[i];
  m->registers[m->filled - 1] = (a + b) + (c + d);
  return SPLEAF_OK;
}

/* Eight accumulators, to hide the latency of addition. */
static double dot(const double *x, const double *y, int64_t n) {
  double low[4] = {0}, high[4] = {0};
  int64_t i = 0;
  for (; i + 8 <= n; i += 8) {
    _Pragma("GCC unroll 4") for (int k = 0; k < 4; k++) {
      low[k] += x[i + k] * y[i + k];
      high[k] += x[i + 4 + k] * y[i + 4 + k];
    }
  }
  double sum = 0;
  for (; i < n; i++) sum += x[i] * y[i];
  for (int k = 0; k < 4; k++) sum += low[k] + high[k];
  return sum;
}

/* to = x M, where M has `rows` rows of n entries. Four rows per pass reduce loads and stores. */
static void combine_rows(const double *restrict x, const double *restrict M, int64_t rows,
                         int64_t n, double *restrict to) {
  for (int64_t i = 0; i < n; i++) to[i] = 0;
  for (; rows >= 4; rows -= 4, x += 4, M += 4 * n) {
#define TERMS(i) (x[0] * M[i] + x[1] * M[n + i] + x[2] * M[2 * n + i] + x[3] * M[3 * n + i])
    int64_t i = 0;
    for (; i + 2 <= n; i += 2)
      for (int k = 0; k < 2; k++) to[i + k] += TERMS(i + k);
    if (i < n) to[i] += TERMS(i);
#undef TERMS
  }
  for (; rows; rows--, x++, M += n)
    for (int64_t i = 0; i < n; i++) to[i] += x[0] * M[i];
}

static int run_product(machine *m) {
  const int32_t *word = read_words(m, 5);
  if (!word || word[0] < 1 || word[1] < 1) return SPLEAF_BAD_CALL;
  const int64_t terms = word[0], count = word[1];
  if (!can_read(m, word[2], 1, terms) || !can_read(m, word[3], 1, terms * count))
    return SPLEAF_BAD_CALL;
  const double *x = m->registers + word[2], *matrix = m->registers + word[3];
  double *to = allocate_registers(m, count);
  if (!to) return SPLEAF_BAD_CALL;
  if (word[4])
    for (int64_t i = 0; i < count; i++) to[i] = dot(x, matrix + i * terms, terms);
  else
    combine_rows(x, matrix, terms, count, to);
  return SPLEAF_OK;
}

/* An integer array is stored in the registers as raw bytes, padded to one register per entry. */
static int run_call(machine *m) {
  const int32_t *head = read_words(m, 2);
  if (!head || head[0] == SPLEAF_SCALARS || head[1] > MAX_ARGUMENTS) return SPLEAF_BAD_CALL;
  spleaf_array args[MAX_ARGUMENTS];
  for (int k = 0; k < head[1]; k++) {
    const int32_t *word = read_words(m, 2);
    if (!word || word[1] < 0) return SPLEAF_BAD_CALL;
    const bool is_output = word[0] < 0;
    if (!is_output && (int64_t)word[0] + word[1] > m->filled) return SPLEAF_BAD_CALL;
    args[k].data = is_output ? allocate_registers(m, word[1]) : m->registers + word[0];
    args[k].size = word[1];
    if (!args[k].data) return SPLEAF_BAD_CALL;
  }
  return spleaf_call(m->isa, head[0], args, head[1]);
}

/* Runs scalar instructions up to the next block instruction. */
static int run_single_values(machine *m) {
  const int32_t *step = m->next, *const end = m->end;
  double *const r = m->registers;
  uint32_t filled = (uint32_t)m->filled;
  for (; step < end && step[0] < BLOCK_ROWS; step += 4, filled++) {
    if (end - step < 4 || filled == m->size) return SPLEAF_BAD_CALL;
    const uint32_t x = (uint32_t)step[1], y = (uint32_t)step[2], z = (uint32_t)step[3];
    if (x >= filled || y >= filled || z >= filled) return SPLEAF_BAD_CALL;
    /* The two most common operations come first, since a jump table is often mispredicted. */
    r[filled] = step[0] == SCALAR_MUL   ? r[x] * r[y]
                : step[0] == SCALAR_ADD ? r[x] + r[y]
                                        : apply_operation(step[0], r[x], r[y], r[z]);
  }
  m->next = step, m->filled = filled;
  return SPLEAF_OK;
}

static int run_program(machine *m) {
  int status = run_single_values(m);
  while (!status && m->next < m->end) {
    const int32_t block = *m->next++;
    status = block == BLOCK_ROWS      ? run_rows(m)
             : block == BLOCK_GATHER  ? run_gather(m)
             : block == BLOCK_SUM     ? run_sum(m)
             : block == BLOCK_PRODUCT ? run_product(m)
             : block == BLOCK_CALL    ? run_call(m)
                                      : SPLEAF_BAD_CALL;
    if (!status) status = run_single_values(m);
  }
  return status;
}

/* Configuration: the number of outputs. In: the program (int32), then arrays whose entries fill the
 * first registers. The program is the number of those registers and of the others; instructions,
 * each an operation and three registers, or a block; and the register of each output entry. */
int spleaf_run_scalars(int isa, const spleaf_array *args, int64_t count) {
  const int64_t output_count = args[0].size == 1 ? *(const int64_t *)args[0].data : -1;
  if (output_count < 0 || output_count > count - 2 || args[1].size < 2) return SPLEAF_BAD_CALL;
  const spleaf_array *inputs = args + 2, *end = args + count, *outputs = end - output_count;
  const int32_t *program = args[1].data;
  const int64_t input_size = program[0], words = args[1].size - sum_sizes(outputs, end);
  if (program[1] < 0 || sum_sizes(inputs, outputs) != input_size || words < 2)
    return SPLEAF_BAD_LENGTH;

  machine m = {program + 2, program + words, NULL, 0, input_size + program[1], isa};
  workspace w = {0};
  do m.registers = ALLOCATE(&w, double, m.size);
  while (workspace_commit(&w));
  if (w.status) return w.status;
  for (const spleaf_array *in = inputs; in < outputs; in++)
    copy_array(*in, (spleaf_array){allocate_registers(&m, in->size), in->size});
  int status = run_program(&m);
  const int32_t *source = m.end;
  for (const spleaf_array *out = outputs; out < end; out++)
    for (int64_t k = 0; k < out->size && !status; k++, source++) {
      if (can_read(&m, *source, 0, 1))
        ((double *)out->data)[k] = m.registers[*source];
      else
        status = SPLEAF_BAD_CALL;
    }
  workspace_free(&w);
  return status;
}

/* The model's coordinates at a sampler's point, and the derivatives of the transform. */
typedef struct {
  double point[MOST_AXES];
  double derivative[MOST_AXES];        /* of each coordinate, with respect to its z */
  double second_derivative[MOST_AXES]; /* with respect to z */
} transformed_point;

static void apply_marginal_transform(const double *bends, int64_t n,
                                     transformed_point *transformed) {
  for (int64_t i = 0; i < n; i++) {
    const double z = transformed->point[i];
    double value = bends[i] * z, derivative = bends[i], second_derivative = 0;
    for (int j = 0; j < KNOTS; j++) {
      const double weight = bends[(1 + j) * n + i];
      if (weight == 0) continue;
      const double offset = z - (j - KNOTS / 2);
      const double length = sqrt(1 + offset * offset), inverse = 1 / length;
      value += weight * length;
      derivative += weight * offset * inverse;
      second_derivative += weight * inverse * inverse * inverse;
    }
    transformed->point[i] = value;
    transformed->derivative[i] = derivative;
    transformed->second_derivative[i] = second_derivative;
  }
}

static int evaluate_function(const spleaf_function *f, spleaf_array x,
                             transformed_point *transformed, spleaf_array first,
                             spleaf_array second) {
  int64_t outputs = 2;
  const int64_t n = x.size;
  if (f->axes.size && (n > MOST_AXES || f->axes.size != n * n || f->origin.size != n))
    return SPLEAF_BAD_CALL;
  if (f->bends.size && (!f->axes.size || f->bends.size != (1 + KNOTS) * n)) return SPLEAF_BAD_CALL;
  if (f->axes.size) {
    combine_rows(x.data, f->axes.data, n, n, transformed->point);
    if (f->bends.size) apply_marginal_transform(f->bends.data, n, transformed);
    /* `origin` is added last, since it may be large enough to cause rounding in each partial
     * sum. */
    for (int64_t i = 0; i < n; i++) transformed->point[i] += ((const double *)f->origin.data)[i];
    x.data = transformed->point;
  }
  const spleaf_array args[] = {{&outputs, 1}, f->program, f->constants, x, first, second};
  return spleaf_run_scalars(f->isa, args, 6);
}

/* Change of variables: the density of z is that of `point` times the product of the derivatives. */
static void pull_back_marginal_transform(const transformed_point *transformed, int64_t n,
                                         double *logp, double *gradient) {
  for (int64_t i = 0; i < n; i++) {
    *logp += log(transformed->derivative[i]);
    gradient[i] = gradient[i] * transformed->derivative[i] +
                  transformed->second_derivative[i] / transformed->derivative[i];
  }
}

static void pull_back_whitening(const double *axes, int64_t n, double *gradient) {
  double projected[MOST_AXES];
  for (int64_t k = 0; k < n; k++) projected[k] = dot(axes + k * n, gradient, n);
  for (int64_t k = 0; k < n; k++) gradient[k] = projected[k];
}

int64_t spleaf_density(uint64_t size, double *x, double *gradient, double *logp,
                       const spleaf_function *functions) {
  const int64_t n = (int64_t)size;
  transformed_point transformed;
  if (evaluate_function(functions, (spleaf_array){x, n}, &transformed, (spleaf_array){logp, 1},
                        (spleaf_array){gradient, n}))
    return -1;
  if (functions->bends.size) pull_back_marginal_transform(&transformed, n, logp, gradient);
  if (functions->axes.size) pull_back_whitening(functions->axes.data, n, gradient);
  for (int64_t k = 0; k < n; k++)
    if (!isfinite(gradient[k])) return 3;
  return isfinite(*logp) ? 0 : 4;
}

int64_t spleaf_expand(uint64_t size, uint64_t values_size, double *x, double *values,
                      const spleaf_function *functions) {
  transformed_point transformed;
  return -evaluate_function(functions + 1, (spleaf_array){x, (int64_t)size}, &transformed,
                            (spleaf_array){values, (int64_t)values_size}, (spleaf_array){NULL, 0});
}
