
/* Upwinded convection on straight cells, between passes 1 and 3 of nodal.c.
 * POINTS and FACET_POINTS are the sizes of the quadrature rules in a cell and on a facet.
 * With REVOLVED the term is that of a body of revolution, ((w.grad) u - w_r u / r, v) / (2 pi r)^2. */

#include "lift/nodal.c"

typedef struct {
  real values[POINTS][MODES], low[POINTS][LOW];  /* nodal values, and low modes -> points */
  real tests[POINTS][MODES];                     /* `values` times the weights */
  real facet_values[FACET_POINTS][FACET], facet_tests[FACET_POINTS][FACET];
} Rules;

#define TINY ((real)(SINGLE ? 1e-30 : 1e-300)) /* keeps the lanes that pad a batch finite */

/* Convection sees the jump's tangential part times `tangential`, and so its normal part. */
typedef struct {
  lanes density;                                   /* times |det J|; zero for cells left out */
  lanes tangential[SIDES], normal[SIDES];
  lanes radius[SIDES];                             /* the first coordinate of each corner */
} Stream;

/* A velocity, with the value upstream minus its own on each side. */
typedef struct {
  cell_poly values;
  side_poly jump[SIDES];
} Wind;

INLINE lanes dot(const lanes *a, const lanes *b)
{
  lanes sum = {0};
  EACH(i, D) sum += a[i] * b[i];
  return sum;
}

/* Scale the two parts of a jump on facet f. This map is its own transpose. */
INLINE void upwind(const Shape *s, const Stream *c, int f, lanes jump[D])
{
  const lanes *slope = s->slope[f];
  const lanes along = (c->normal[f] - c->tangential[f]) / (dot(slope, slope) + TINY) * dot(slope, jump);
  EACH(a, D) jump[a] = c->tangential[f] * jump[a] + along * slope[a];
}

INLINE void read_wind(const Nodes *t, const Shape *s, const Stream *c, const cell_poly *u, long n,
                      Wind *w)
{
  memcpy(w->values, u[n], sizeof(cell_poly));
  FOR(f, SIDES) FOR(i, FACET) {
    lanes *jump = w->jump[f][i];
    EACH(a, D) jump[a] = gather((real *)u, s->across[f][i], a * LANES) - u[n][t->node[f][i]][a];
    upwind(s, c, f, jump);
  }
}

/* rate[m][f] = w . grad(lambda_f), which on facet f is the inflow over the cell's height. */
INLINE void rates(const Shape *s, const Wind *w, lanes rate[MODES][SIDES])
{
  FOR(m, MODES) EACH(f, SIDES) rate[m][f] = dot(w->values[m], s->slope[f]);
}

INLINE lanes greater(lanes a, lanes b)
{
  const __typeof__(a > b) first = a > b;
  return (lanes)(((__typeof__(first))a & first) | ((__typeof__(first))b & ~first));
}

/* The greatest |rate| and |w|^2 at the nodes, and the uniform velocity with the same fluxes. */
typedef struct {
  lanes rate, square, mean[D];
} Summary;

void freeze(long batches, const Nodes *t, const Shape *shape, const Stream *stream,
            const cell_poly *u, Wind *wind, Summary *summary)
{
  real share[FACET] = {0}, area = 0;
  FOR(i, FACET) FOR(j, FACET) share[i] += t->facet_mass[i][j], area += t->facet_mass[i][j];
  for (long n = 0; n < batches; n++) {
    const Shape *s = shape + n;
    lanes rate[MODES][SIDES], centre[D] = {0};
    Summary found = {0};
    read_wind(t, s, stream + n, u, n, wind + n);
    rates(s, wind + n, rate);
    FOR(m, MODES) {
      found.square = greater(found.square, dot(u[n][m], u[n][m]));
      EACH(f, SIDES) found.rate = greater(found.rate, greater(rate[m][f], -rate[m][f]));
    }
    EACH(f, SIDES) EACH(a, D) centre[a] += s->corner[f][a] / SIDES;
    FOR(f, SIDES) {
      lanes mean = {0};
      FOR(i, FACET) mean += share[i] / area * rate[t->node[f][i]][f];
      EACH(a, D) found.mean[a] += mean * s->determinant * (s->corner[f][a] - centre[a]);
    }
    summary[n] = found;
  }
}

/* Add (a.grad) b, at the points, to `sum`. */
INLINE void carry(const Nodes *t, const Rules *r, const lanes a[MODES][SIDES], const Wind *b,
                  lanes sum[POINTS][D])
{
  lanes g[D][LOW][D], rate[POINTS][SIDES], slope[POINTS][D];
  APPLY(t->gradient, D * LOW, MODES, D, b->values, g, 0);
  APPLY(r->values, POINTS, MODES, SIDES, a, rate, 0);
  FOR(j, D) {
    APPLY(r->low, POINTS, LOW, D, g[j], slope, 0);
    FOR(q, POINTS) EACH(c, D) sum[q][c] += rate[q][j + 1] * slope[q][c];
  }
}

INLINE void on_facet(const Nodes *t, const Rules *r, int f, const lanes rate[MODES][SIDES],
                     lanes out[FACET_POINTS])
{
  lanes nodes[FACET];
  FOR(i, FACET) nodes[i] = rate[t->node[f][i]][f];
  APPLY(r->facet_values, FACET_POINTS, FACET, 1, nodes, out, 0);
}

/* Subtract a_r b / r, at the points, from `sum`. */
INLINE void turn_aside(const Rules *r, const lanes radius[POINTS], const Wind *a, const Wind *b,
                       lanes sum[POINTS][D])
{
  lanes first[POINTS][D], second[POINTS][D];
  APPLY(r->values, POINTS, MODES, D, a->values, first, 0);
  APPLY(r->values, POINTS, MODES, D, b->values, second, 0);
  FOR(q, POINTS) EACH(c, D) sum[q][c] -= first[q][0] * second[q][c] / radius[q];
}

/* 1 / (2 pi r)^2, or zero on the axis, which nothing crosses. */
INLINE lanes revolved_weight(lanes radius, const Shape *s)
{
  const __typeof__(radius > 0) off_axis = radius * radius * dot(s->slope[0], s->slope[0]) > (real)1e-12;
  const lanes R = (real)6.283185307179586 * radius;
  return (lanes)((__typeof__(off_axis))(1 / (R * R + TINY)) & off_axis);
}

/* Add to `forces` the convection of u by the wind, and with `newton` that of the wind by u too.
 * The wind is relative to the mesh, and `flow` is the velocity that it belongs to. Without a u, that
 * is convected. */
void convect(long batches, const Nodes *t, const Rules *r, const Shape *shape, const Stream *stream,
             const Wind *wind, const Wind *flow, long newton, const cell_poly *u, cell_poly *forces)
{
  for (long n = 0; n < batches; n++) {
    const Wind *w = wind + n, *carried = flow + n;
    Wind read;
    if (u) read_wind(t, shape + n, stream + n, u, n, &read);
    const Wind *v = u ? &read : carried;
    lanes w_rate[MODES][SIDES], v_rate[MODES][SIDES], inside[POINTS][D] = {0};
    cell_poly force;
    rates(shape + n, w, w_rate);
    carry(t, r, w_rate, v, inside);
    if (newton) {
      rates(shape + n, v, v_rate);
      carry(t, r, v_rate, carried, inside);
    }
    lanes at_nodes[MODES] = {0}, radius[POINTS];
    if (REVOLVED) {
      FOR(m, MODES) EACH(f, SIDES) at_nodes[m] += t->weight[m][f] * stream[n].radius[f];
      APPLY(r->values, POINTS, MODES, 1, at_nodes, radius, 0);
      FOR(q, POINTS) radius[q] += TINY;
      turn_aside(r, radius, w, v, inside);
      if (newton) turn_aside(r, radius, v, carried, inside);
      FOR(q, POINTS) EACH(a, D) inside[q][a] *= revolved_weight(radius[q], shape + n);
    }
    APPLY_T(r->tests, POINTS, MODES, D, inside, force, 0);

    FOR(f, SIDES) {
      lanes inflow[FACET_POINTS], change[FACET_POINTS], jump[FACET_POINTS][D], old[FACET_POINTS][D];
      side_poly pull;
      on_facet(t, r, f, w_rate, inflow);
      APPLY(r->facet_values, FACET_POINTS, FACET, D, v->jump[f], jump, 0);
      if (newton) {
        on_facet(t, r, f, v_rate, change);
        APPLY(r->facet_values, FACET_POINTS, FACET, D, carried->jump[f], old, 0);
      }
      FOR(q, FACET_POINTS) {
        const __typeof__(inflow[q] > 0) enters = inflow[q] > 0;
        EACH(a, D) {
          lanes value = inflow[q] * jump[q][a];
          if (newton) value += change[q] * old[q][a];
          jump[q][a] = (lanes)((__typeof__(enters))value & enters);
        }
      }
      if (REVOLVED) {
        lanes nodes[FACET];
        FOR(i, FACET) nodes[i] = at_nodes[t->node[f][i]];
        APPLY(r->facet_values, FACET_POINTS, FACET, 1, nodes, change, 0);
        FOR(q, FACET_POINTS) EACH(a, D) jump[q][a] *= revolved_weight(change[q], shape + n);
      }
      APPLY_T(r->facet_tests, FACET_POINTS, FACET, D, jump, pull, 0);
      FOR(i, FACET) EACH(a, D) force[t->node[f][i]][a] -= pull[i][a];
    }
    FOR(m, MODES) EACH(a, D) forces[n][m][a] += stream[n].density * force[m][a];
  }
}

/* The transpose of `convect` with `newton`: add the forces that a test function z causes, those on
 * the neighbours' values included. */
void convect_transposed(long batches, const Nodes *t, const Rules *r, const Shape *shape,
                        const Stream *stream, const Wind *wind, const cell_poly *z, cell_poly *forces)
{
  for (long n = 0; n < batches; n++) {
    const Wind *w = wind + n;
    const Shape *s = shape + n;
    lanes w_rate[MODES][SIDES], rate[POINTS][SIDES], tested[POINTS][D], at_points[POINTS][D];
    lanes g[D][LOW][D], turned[POINTS][D] = {0};
    cell_poly weighted, force;
    FOR(m, MODES) EACH(a, D) weighted[m][a] = stream[n].density * z[n][m][a];
    rates(s, w, w_rate);
    APPLY(r->values, POINTS, MODES, SIDES, w_rate, rate, 0);
    APPLY(r->tests, POINTS, MODES, D, weighted, tested, 0);
    APPLY(t->gradient, D * LOW, MODES, D, w->values, g, 0);
    FOR(j, D) {
      APPLY(r->low, POINTS, LOW, D, g[j], at_points, 0);
      FOR(q, POINTS) {
        const lanes along = dot(at_points[q], tested[q]);
        EACH(a, D) turned[q][a] += along * s->slope[j + 1][a];
        EACH(a, D) at_points[q][a] = rate[q][j + 1] * tested[q][a];
      }
      APPLY_T(r->low, POINTS, LOW, D, at_points, g[j], 0);
    }
    APPLY_T(t->gradient, D * LOW, MODES, D, g, force, 0);
    APPLY_T(r->values, POINTS, MODES, D, turned, force, 1);

    FOR(f, SIDES) {
      const lanes *slope = s->slope[f];
      lanes inflow[FACET_POINTS], change[FACET_POINTS], test[FACET_POINTS][D], old[FACET_POINTS][D];
      lanes on_rates[FACET];
      side_poly pull;
      on_facet(t, r, f, w_rate, inflow);
      FOR(i, FACET) EACH(a, D) pull[i][a] = -weighted[t->node[f][i]][a];
      APPLY(r->facet_tests, FACET_POINTS, FACET, D, pull, test, 0);
      APPLY(r->facet_values, FACET_POINTS, FACET, D, w->jump[f], old, 0);
      FOR(q, FACET_POINTS) {
        const __typeof__(inflow[q] > 0) enters = inflow[q] > 0;
        EACH(a, D) test[q][a] = (lanes)((__typeof__(enters))test[q][a] & enters);
        change[q] = dot(old[q], test[q]);
        EACH(a, D) test[q][a] *= inflow[q];
      }
      APPLY_T(r->facet_values, FACET_POINTS, FACET, 1, change, on_rates, 0);
      APPLY_T(r->facet_values, FACET_POINTS, FACET, D, test, pull, 0);
      FOR(i, FACET) {
        upwind(s, stream + n, f, pull[i]);
        EACH(a, D) {
          force[t->node[f][i]][a] += on_rates[i] * slope[a] - pull[i][a];
          scatter(pull[i][a], (real *)forces, s->across[f][i], a * LANES);
        }
      }
    }
    FOR(m, MODES) EACH(a, D) forces[n][m][a] += force[m][a];
  }
}
