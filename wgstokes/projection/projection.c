
/* The hybridised mixed Poisson problem of projection.py, on straight cells, without a matrix.
 * This follows lift/nodal.c and shares its types. Velocities and forces are in nodal dofs.
 *
 * Inside a cell the velocity u is held as y[j][m], mode m of |det J| u . grad(lambda_{j+1}). Its
 * divergence and its outflow are then the same matrices on every cell. */

#include "lift/nodal.c"

typedef struct {
  double values[MODES][MODES];          /* modes -> values at the nodes */
  double traces[SIDES][FACET][MODES];   /* the rows of those on each facet */
  double divergence[LOW][D * MODES];    /* y -> -(div u, q) */
  double nodal_divergence[LOW][DOFS];   /* the same from nodal dofs, for det J > 0 */
  double to_pressure[LOW][LOW];         /* modes -> pressure dofs */
} Hybrid;

typedef struct {
  lanes mobility[D][D];                 /* the inverse of the weighted mass matrix of y */
  lanes inverse[LOW][LOW];              /* that of divergence * mobility * divergence^T */
  lanes bubbles[INNER][LOW];            /* the cell's own dofs that meet a source with no mean */
  lanes weight, orientation;            /* the mass matrix's weight; the sign of det J */
  indices trace[SIDES];                 /* where each facet's unknowns begin */
  indices pressure[LOW];
} __attribute__((aligned(8 * LANES))) Element;

/* The pressure that a velocity y and its source s also need: viscosity * M^-1 s + drift . y. */
typedef struct {
  lanes viscosity, drift[D];
} Rotation;

typedef lanes flux_poly[D][MODES];

INLINE void add_mobile(const Element *e, double factor, const flux_poly force, flux_poly y)
{
  FOR(m, MODES) EACH(i, D) {
    lanes sum = {0};
    EACH(j, D) sum += e->mobility[i][j] * force[j][m];
    y[i][m] += factor * sum;
  }
}

/* Add the cell's part of a force on the dofs. */
INLINE void add_force(const Nodes *t, const Hybrid *h, const Batch *b, const Shape *s,
                      const Element *e, const double *force, flux_poly out)
{
  lanes dofs[DOFS], at_nodes[SIDES][MODES] = {0};
  read_dofs(b, force, dofs);
  FOR(f, SIDES) FOR(i, FACET) dofs[f * FACET + i] *= s->part[f];
  FOR(m, MODES) EACH(j, D)
    at_nodes[t->target[m][j]][m] = t->sign[t->target[m][j]] * e->orientation * dofs[t->dof[m][j]];
  FOR(j, D) {
    FOR(m, MODES) at_nodes[j + 1][m] -= at_nodes[0][m];
    APPLY_T(h->values, MODES, MODES, 1, at_nodes[j + 1], out[j], 1);
  }
}

/* Solve one cell for y and the potential. On entry, y holds the force and `potential` the source.
 * The traces push outwards, so they are minus the pressure. */
INLINE void solve_cell(const Hybrid *h, const Element *e, const double *traces, flux_poly y,
                       lanes potential[LOW])
{
  lanes trace[FACET], slanted[MODES], excess[LOW];
  flux_poly force;
  FOR(i, FACET) trace[i] = gather(traces, e->trace[0], i);
  APPLY_T(h->traces[0], FACET, MODES, 1, trace, slanted, 0);
  FOR(j, D) {
    FOR(m, MODES) force[j][m] = y[j][m] + slanted[m], y[j][m] = (lanes){0};
    FOR(i, FACET) trace[i] = -gather(traces, e->trace[j + 1], i);
    APPLY_T(h->traces[j + 1], FACET, MODES, 1, trace, force[j], 1);
  }
  add_mobile(e, 1, force, y);
  FOR(l, LOW) excess[l] = -potential[l];
  APPLY(h->divergence, LOW, D * MODES, 1, y, excess, 1);
  FOR(l, LOW) {
    lanes sum = {0};
    FOR(m, LOW) sum += e->inverse[l][m] * excess[m];
    potential[l] = sum;
  }
  APPLY_T(h->divergence, LOW, D * MODES, 1, potential, force, 0);
  add_mobile(e, -1, force, y);
}

INLINE void add_outflow(const Hybrid *h, const Element *e, const flux_poly y, double *jumps)
{
  lanes sum[MODES] = {0}, outflow[FACET];
  FOR(j, D) {
    FOR(m, MODES) sum[m] += y[j][m];
    APPLY(h->traces[j + 1], FACET, MODES, 1, y[j], outflow, 0);
    FOR(i, FACET) scatter(-outflow[i], jumps, e->trace[j + 1], i);
  }
  APPLY(h->traces[0], FACET, MODES, 1, sum, outflow, 0);
  FOR(i, FACET) scatter(outflow[i], jumps, e->trace[0], i);
}

/* The matrix itself: add the outflow that the traces drive at each facet's nodes. */
void drive(long batches, const Hybrid *h, const Element *element, const double *traces,
           double *jumps)
{
  for (long n = 0; n < batches; n++) {
    flux_poly y = {0};
    lanes potential[LOW] = {0};
    solve_cell(h, element + n, traces, y, potential);
    add_outflow(h, element + n, y, jumps);
  }
}

/* Solve each cell with a force and a source, either of which may be null. Then add to each output
 * that is not null: the outflow; the pressure; the lumped mass matrix times the velocity. */
void solve_cells(long batches, const Nodes *t, const Batch *batch, const Shape *shape,
                 const Hybrid *h, const Element *element, const double *force, const double *source,
                 const double *traces, const Rotation *rotation, double *jumps, double *pressure,
                 cell_poly *lumped)
{
  for (long n = 0; n < batches; n++) {
    const Element *e = element + n;
    const Shape *s = shape + n;
    flux_poly y = {0};
    lanes given[LOW] = {0}, potential[LOW];
    if (force) add_force(t, h, batch + n, s, e, force, y);
    if (source) FOR(l, LOW) given[l] = s->part[SIDES] * gather(source, e->pressure[l], 0);
    memcpy(potential, given, sizeof given);
    solve_cell(h, e, traces, y, potential);
    if (jumps) add_outflow(h, e, y, jumps);
    if (rotation) {
      lanes modes[LOW];
      APPLY_T(h->to_pressure, LOW, LOW, 1, given, modes, 0);
      FOR(l, LOW) {
        modes[l] *= -rotation[n].viscosity;
        EACH(j, D) modes[l] -= rotation[n].drift[j] * y[j][l];
      }
      APPLY(h->to_pressure, LOW, LOW, 1, modes, potential, 1);
    }
    if (pressure) FOR(l, LOW) scatter(potential[l], pressure, e->pressure[l], 0);
    if (lumped) FOR(j, D) {
      lanes values[MODES];
      APPLY(h->values, MODES, MODES, 1, y[j], values, 0);
      FOR(m, MODES) EACH(a, D)
        lumped[n][m][a] += e->weight * s->determinant * s->corner[j + 1][a] * values[m];
    }
  }
}

/* Subtract the divergence of a velocity from the sources. */
void meet_sources(long batches, const Batch *batch, const Hybrid *h, const Element *element,
                  const double *x, double *source)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], met[LOW];
    read_dofs(batch + n, x, dofs);
    APPLY(h->nodal_divergence, LOW, DOFS, 1, dofs, met, 0);
    FOR(l, LOW) scatter(-element[n].orientation * met[l], source, element[n].pressure[l], 0);
  }
}

/* Add the cells' own dofs that meet sources with no mean. */
void add_bubbles(long batches, const Batch *batch, const Element *element, const double *source,
                 double *x)
{
  for (long n = 0; n < batches; n++) {
    lanes left[LOW];
    FOR(l, LOW) left[l] = gather(source, element[n].pressure[l], 0);
    FOR(i, INNER) {
      lanes sum = {0};
      FOR(l, LOW) sum += element[n].bubbles[i][l] * left[l];
      scatter(sum, x, batch[n].dofs[NORMAL + i], 0);
    }
  }
}
