/* The operator of a scalar, one cell after another, in the cell's own reference coordinates.
 *
 * A scalar has MODES orthonormal modes, its derivative LOW, and its weak gradient HIGH. Traces have
 * FACET modes of the sorted facet, on which both its cells agree. A side's `kind` says how that
 * facet lies in the cell. The vectors run along the modes, so the tables' rows are padded. */

#include "lift/lanes.h"
#include <string.h>

#define SIDES (D + 1)
#define VECTORS(n) (((n) + LANES - 1) / LANES)
#define PAD(n) (VECTORS(n) * LANES)

typedef struct {
  double derivative[D][MODES][PAD(LOW)], derivative_t[D][LOW][PAD(MODES)];
  double lift[KINDS][FACET][PAD(HIGH)], lift_t[KINDS][HIGH][PAD(FACET)]; /* and so the trace */
  double to_facet[FACET][PAD(FACET_POINTS)], from_facet[FACET_POINTS][PAD(FACET)];
  double to_points[HIGH][PAD(POINTS)], from_points[POINTS][PAD(HIGH)];
} Tables;

typedef lanes trace[VECTORS(FACET)];

/* y += x M, for `rows` rows that lie `stride` apart. */
INLINE void add_product(int rows, int width, int stride, const void *M, const void *x, lanes *y)
{
  FOR(i, rows) EACH(j, VECTORS(width))
    y[j] += ((const double *)x)[i] * ((const lanes *)((const double *)M + i * stride))[j];
}
#define ADD(rows, width, M, x, y) add_product(rows, width, PAD(width), M, x, y)

/* Pass 1: the traces of c. */
void traces(long cells, const Tables *t, const int (*kind)[SIDES], trace (*out)[SIDES],
            const double (*c)[MODES])
{
  for (long n = 0; n < cells; n++) EACH(f, SIDES) {
    trace sum = {0};
    ADD(MODES, FACET, t->lift_t[kind[n][f]], c[n], sum);
    memcpy(out[n][f], sum, sizeof sum);
  }
}

/* The diffusive flux of the gradient g, with a metric at each quadrature point. */
INLINE void weigh(const Tables *t, const lanes (*metric)[D][VECTORS(POINTS)],
                  lanes g[D][VECTORS(HIGH)], lanes flux[D][VECTORS(HIGH)])
{
  lanes values[D][VECTORS(POINTS)] = {0};
  FOR(j, D) ADD(HIGH, POINTS, t->to_points, g[j], values[j]);
  FOR(i, D) {
    lanes sum[VECTORS(POINTS)] = {0};
    EACH(j, D) FOR(q, VECTORS(POINTS)) sum[q] += metric[i][j][q] * values[j][q];
    ADD(POINTS, HIGH, t->from_points, sum, flux[i]);
  }
}

/* Pass 2: y = the cell's own terms. `push` acts on the neighbour's trace, and -`pull` on its own.
 * `place` is a cell's row of `pointwise`, or -1 if its `metric` is constant. `local` holds the
 * transposed matrices of convection and mass, and `upwind` the weights on the jump. */
void cell_terms(long cells, const Tables *t, const int (*kind)[SIDES], const int (*across)[SIDES],
                const trace *traces, trace *push, trace *pull, const double (*share)[SIDES],
                const double (*metric)[D][D], const int *place,
                const lanes (*pointwise)[D][D][VECTORS(POINTS)], const double (*local)[MODES][MODES],
                const double (*upwind)[FACET_POINTS], const double (*c)[MODES], double (*y)[MODES])
{
  for (long n = 0; n < cells; n++) {
    lanes g[D][VECTORS(HIGH)] = {0}, flux[D][VECTORS(HIGH)] = {0}, sum[VECTORS(MODES)] = {0};
    trace jump[SIDES];
    EACH(j, D) ADD(MODES, LOW, t->derivative[j], c[n], g[j]);
    EACH(f, SIDES) {
      lanes lifted[VECTORS(HIGH)] = {0};
      EACH(i, VECTORS(FACET)) jump[f][i] = traces[across[n][f]][i] - traces[n * SIDES + f][i];
      ADD(FACET, HIGH, t->lift[kind[n][f]], jump[f], lifted);
      /* The outward normal is (1, ..., 1) on facet 0, and -e_j on facet j + 1. */
      EACH(j, D) if (!f || f == j + 1) EACH(m, VECTORS(HIGH))
        g[j][m] += (f ? -share[n][f] : share[n][f]) * lifted[m];
    }
    if (place[n] >= 0) weigh(t, pointwise[place[n]], g, flux);
    else EACH(i, D) EACH(j, D) EACH(m, VECTORS(HIGH)) flux[i][m] += metric[n][i][j] * g[j][m];

    add_product(MODES, MODES, MODES, local[n], c[n], sum);
    EACH(j, D) ADD(LOW, MODES, t->derivative_t[j], flux[j], sum);
    memcpy(y[n], sum, sizeof y[n]);
    EACH(f, SIDES) {
      lanes normal[VECTORS(HIGH)] = {0}, values[VECTORS(FACET_POINTS)] = {0};
      trace force = {0};
      EACH(j, D) if (!f || f == j + 1) EACH(m, VECTORS(HIGH))
        normal[m] += (f ? -share[n][f] : share[n][f]) * flux[j][m];
      ADD(HIGH, FACET, t->lift_t[kind[n][f]], normal, force);
      memcpy(push[n * SIDES + f], force, sizeof force);
      ADD(FACET, FACET_POINTS, t->to_facet, jump[f], values);
      EACH(q, VECTORS(FACET_POINTS)) values[q] *= ((const lanes *)upwind[n * SIDES + f])[q];
      ADD(FACET_POINTS, FACET, t->from_facet, values, force);
      memcpy(pull[n * SIDES + f], force, sizeof force);
    }
  }
}

/* Pass 3: add the forces on the traces to y. */
void facet_terms(long cells, const Tables *t, const int (*kind)[SIDES], const int (*across)[SIDES],
                 const trace *push, const trace *pull, double (*y)[MODES])
{
  for (long n = 0; n < cells; n++) {
    lanes sum[VECTORS(MODES)] = {0};
    EACH(f, SIDES) {
      trace force;
      EACH(i, VECTORS(FACET)) force[i] = push[across[n][f]][i] - pull[n * SIDES + f][i];
      add_product(FACET, MODES, PAD(HIGH), t->lift[kind[n][f]], force, sum);
    }
    FOR(m, MODES) y[n][m] += ((double *)sum)[m];
  }
}

/* The weight of what an incomplete factorisation would drop if it eliminated cell k next. */
static double dropped(long k, const int (*next)[SIDES], const double (*out)[SIDES],
                      const double (*in)[SIDES], const char *done)
{
  double sum = 0;
  FOR(i, SIDES) FOR(j, SIDES)
    if (i != j && !done[next[k][i]] && !done[next[k][j]]) sum += in[k][i] * out[k][j];
  return sum;
}

/* Persson and Peraire's order of minimum discarded fill: downwind, and along strong couplings.
 * `out` and `in` are the squared couplings to and from the `next` cells, of which number `cells`
 * stands for none. `best` is a tournament tree over `leaves` places, the last of them never due. */
void order_cells(long cells, const int (*next)[SIDES], const double (*out)[SIDES],
                 const double (*in)[SIDES], long leaves, int *best, double *weight, char *done,
                 int *order)
{
#define PLAY(i) best[i] = best[2 * (i) + (weight[best[2 * (i) + 1]] < weight[best[2 * (i)]])]
  const double never = __builtin_inf();
  done[cells] = 1;
  for (long k = 0; k < leaves; k++)
    best[leaves + k] = k, weight[k] = k < cells ? dropped(k, next, out, in, done) : never;
  for (long i = leaves - 1; i > 0; i--) PLAY(i);
  for (long n = 0; n < cells; n++) {
    const int k = order[n] = best[1];
    done[k] = 1;
    FOR(f, SIDES + 1) {
      const int j = f < SIDES ? next[k][f] : k;
      weight[j] = done[j] ? never : dropped(j, next, out, in, done);
      for (long i = (leaves + j) / 2; i > 0; i /= 2) PLAY(i);
    }
  }
}
