/* Assemble, factorise and solve many independent banded systems, one in each SIMD lane.
 *
 * A batch's systems share the rows start[n] .. start[n + 1], and an envelope: row i of a triangle
 * ends with its diagonal at end[i + 1] - 1 and begins at end[i]. The upper triangle is stored
 * transposed; for symmetric systems it is the same array as the lower.
 *
 * An element has `slots` of `width` unknowns. Each has a `place`, row * LANES + lane, or else -1.
 * All unknowns of a slot are in one `patch`, which is -1 if another rank solves it.
 */

#include "lift/lanes.h"

#define FIRST(i) ((i) + 1 - (end[(i) + 1] - end[i])) /* the first column of row i */
#define ROW(A, i) ((A) + end[(i) + 1] - 1 - (i))     /* row i, to be indexed by column */

/* Lower first[i] to the least row that an element couples with row i. */
void envelope(long elements, long slots, long width, const int *patch, const int *place, int *first)
{
  for (long e = 0; e < elements; e++, patch += slots, place += slots * width) {
    int least[slots];
    FOR(s, slots) {
      least[s] = __INT_MAX__;
      FOR(i, width) {
        int at = place[s * width + i];
        if (at >= 0 && at / LANES < least[s]) least[s] = at / LANES;
      }
    }
    FOR(s, slots) if (patch[s] >= 0) {
      int column = least[s];
      FOR(t, slots) if (patch[t] == patch[s] && least[t] < column) column = least[t];
      FOR(i, width) {
        int at = place[s * width + i];
        if (at >= 0 && column < first[at / LANES]) first[at / LANES] = column;
      }
    }
  }
}

/* Between slots s and t an element has the number sum_m factor[m] * table[s][t][m], or without a
 * table factor[s][t]. If unknowns have vectors, of `width` components, an entry is that times the
 * product of theirs; and with a `tensor`, mass[s][t] times their product through that too. */
void assemble(long elements, long slots, long width, long terms, const int *patch, const int *place,
              const double *table, const double *factor, const double *vector,
              const double *mass, const double *tensor, const long *end, double *lower, double *upper)
{
  for (long e = 0; e < elements; e++, patch += slots, place += slots * width, factor += terms)
    FOR(s, slots) if (patch[s] >= 0) FOR(t, slots) if (patch[t] == patch[s]) {
      lanes sums = {0};
      if (table) for (int m = 0; m < terms; m += LANES)
        sums += *(lanes *)(factor + m) * *(lanes *)(table + (s * slots + t) * terms + m);
      double number = table ? 0 : factor[s * slots + t];
      EACH(l, LANES) number += sums[l];
      const double weight = tensor ? mass[s * slots + t] : 0;
      if (number != 0 || weight != 0) FOR(i, width) FOR(j, width) {
        const long p = place[s * width + i], q = place[t * width + j];
        if (p < 0 || q < 0 || (p < q && lower == upper)) continue;
        const long left = ((e * slots + s) * width + i) * width;
        const long right = ((e * slots + t) * width + j) * width;
        double entry = vector ? 0 : number;
        if (vector) FOR(a, width) entry += number * vector[left + a] * vector[right + a];
        if (weight != 0) FOR(a, width) FOR(b, width)
          entry += weight * vector[left + a] * tensor[(e * width + a) * width + b] * vector[right + b];
        const long high = p < q ? q : p, distance = p < q ? q - p : p - q;
        (p < q ? upper : lower)[(end[high / LANES + 1] - 1) * LANES + high % LANES - distance] += entry;
      }
    }
}

/* Overwrite row i of one triangle with D times its factor, given the earlier rows of the other. */
INLINE void eliminate(long i, const long *end, lanes *own, const lanes *other)
{
  lanes *row = ROW(own, i);
  for (long j = FIRST(i); j < i; j++) {
    const lanes *column = ROW(other, j);
    lanes even = {0}, odd = {0};
    long k = FIRST(i) > FIRST(j) ? FIRST(i) : FIRST(j);
    for (; k + 1 < j; k += 2) even += row[k] * column[k], odd += row[k + 1] * column[k + 1];
    if (k < j) even += row[k] * column[k];
    row[j] -= even + odd;
  }
}

/* A = L D U in place, with 1 / D in `inverse`. The matrices are positive or quasi-definite, so
 * there is no pivoting. `least` becomes the least ratio of a pivot to its diagonal entry. */
void factorise(long rows, const long *end, lanes *lower, lanes *upper, lanes *inverse, double *least)
{
  for (long i = 0; i < rows; i++) {
    lanes *left = ROW(lower, i), *above = ROW(upper, i), pivot = left[i];
    eliminate(i, end, lower, upper);
    if (lower != upper) eliminate(i, end, upper, lower);
    for (long j = FIRST(i); j < i; j++) {
      lanes l = left[j], u = above[j] * inverse[j];
      pivot -= l * u;
      left[j] = l * inverse[j], above[j] = u;
    }
    EACH(l, LANES) {
      /* Rows of padding are empty. A pivot that is lost in round-off drops its unknown. */
      double ratio = left[i][l] != 0 ? pivot[l] / left[i][l] : 1;
      inverse[i][l] = left[i][l] != 0 && ratio > 1e-15 ? 1 / pivot[l] : 0;
      if (ratio < *least) *least = ratio;
    }
  }
}

INLINE lanes entry(const void *A, long at, int single)
{
  const float *f = (const float *)A + at * LANES;
#define WIDENED(l) f[l]
  return single ? ACROSS(WIDENED) : ((const lanes *)A)[at];
}

/* y = A^-1 x, for C interleaved components. `unknown` says what each place stands for: an entry of
 * x and y if it is below `size`, and else one of `remote`, which serves as both. For -1 the input
 * is zero, and the output is dropped. */
INLINE void solve_all(int single, int C, long batches, const long *start, const long *end,
                      const void *lower, const void *upper, const lanes *inverse,
                      const indices *unknown, long size, const double *x, double *y, double *remote,
                      lanes *restrict work)
{
  double zero[3] = {0}, dropped[3];
#define ENTRY(own, none, at) \
  (at < 0 ? none : at < size ? own + (long)at * C : remote + (at - size) * C)
  for (long n = 0; n < batches; n++) {
    lanes *z = work - start[n] * C;
    for (long i = start[n]; i < start[n + 1]; i++) {
      const long base = end[i + 1] - 1 - i;
      lanes even[3], odd[3] = {0};
#define INPUT(l) ENTRY(x, zero, unknown[i][l])[c]
      EACH(c, C) even[c] = ACROSS(INPUT);
      long j = FIRST(i);
      for (; j + 1 < i; j += 2) EACH(c, C) {
        even[c] -= entry(lower, base + j, single) * z[j * C + c];
        odd[c] -= entry(lower, base + j + 1, single) * z[(j + 1) * C + c];
      }
      if (j < i) EACH(c, C) odd[c] -= entry(lower, base + j, single) * z[j * C + c];
      EACH(c, C) z[i * C + c] = even[c] + odd[c];
    }
    for (long i = start[n]; i < start[n + 1]; i++) EACH(c, C) z[i * C + c] *= inverse[i];
    for (long i = start[n + 1] - 1; i >= start[n]; i--) {
      const long base = end[i + 1] - 1 - i, first = FIRST(i);
      lanes value[3];
      EACH(c, C) value[c] = z[i * C + c];
      for (long j = i - 1; j >= first; j--) EACH(c, C)
        z[j * C + c] -= entry(upper, base + j, single) * value[c];
      EACH(l, LANES) EACH(c, C)
        ENTRY(y, dropped, unknown[i][l])[c] = value[c][l];
    }
  }
}

void solve(long single, long components, long batches, const long *start, const long *end,
           const void *lower, const void *upper, const lanes *inverse, const indices *unknown,
           long size, double *remote, lanes *work, const double *x, double *y)
{
#define CASE(S, C) if (single == S && components == C) \
  solve_all(S, C, batches, start, end, lower, upper, inverse, unknown, size, x, y, remote, work);
  CASE(0, 1) CASE(0, 2) CASE(0, 3) CASE(1, 1) CASE(1, 2) CASE(1, 3)
}
