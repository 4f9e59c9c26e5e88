
/* Transfers between the levels of the velocity preconditioner, and the operator on continuous P_k.
 * These follow lift/nodal.c and share its types. `nodes` says where a node's D components begin. */

#include "lift/nodal.c"

/* Each cell adds its part of a facet's dofs, and padding adds nothing. */
INLINE void split(const Shape *s, lanes dofs[DOFS])
{
  FOR(f, SIDES) FOR(i, FACET) dofs[f * FACET + i] *= s->part[f];
  FOR(i, INNER) dofs[NORMAL + i] *= s->part[SIDES];
}

/* Nodal dofs -> DOLFINx's dofs. */
void to_moments(long batches, const Tables *frame, const Nodes *t, const Batch *batch,
                const Shape *shape, const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    lanes nodal[DOFS], dofs[DOFS];
    read_dofs(batch + n, x, nodal);
    change(&t->to_moments, 0, nodal, dofs);
    turn(frame, batch + n, 1, 0, dofs);
    split(shape + n, dofs);
    add_dofs(batch + n, dofs, y);
  }
}

void to_moments_transposed(long batches, const Tables *frame, const Nodes *t, const Batch *batch,
                           const Shape *shape, const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    lanes nodal[DOFS], dofs[DOFS];
    read_dofs(batch + n, x, dofs);
    split(shape + n, dofs);
    turn(frame, batch + n, 1, 1, dofs);
    change(&t->to_moments, 1, dofs, nodal);
    add_dofs(batch + n, nodal, y);
  }
}

/* A nodal dof is the value's product with this vector of its target vertex. */
INLINE void duals(const Nodes *t, const Shape *s, lanes dual[SIDES][D])
{
  EACH(j, SIDES) EACH(a, D) dual[j][a] = t->sign[j] * s->determinant * s->slope[j][a];
}

/* Continuous P_k, or with `linear` P_1, -> nodal dofs. */
void embed(long batches, const Nodes *t, const Batch *batch, const Shape *shape,
           const long *place, const Bent *bent, long linear, const indices *nodes,
           const double *x, double *y)
{
  const int count = linear ? SIDES : MODES;
  for (long n = 0; n < batches; n++, nodes += count) {
    cell_poly given, spread;
    lanes dofs[DOFS], dual[SIDES][D];
    FOR(m, count) EACH(a, D) given[m][a] = gather(x, nodes[m], a);
    if (linear) APPLY(t->weight, MODES, SIDES, D, given, spread, 0);
    const lanes(*u)[D] = linear ? spread : given;
    const Bent *b = bent_batch(place, bent, n);
    duals(t, shape + n, dual);
    FOR(m, MODES) EACH(j, D) {
      lanes sum = {0};
      EACH(a, D) sum += u[m][a] * (b ? b->dual[m][j] : dual[t->target[m][j]])[a];
      dofs[t->dof[m][j]] = sum;
    }
    split(shape + n, dofs);
    add_dofs(batch + n, dofs, y);
  }
}

void embed_transposed(long batches, const Nodes *t, const Batch *batch, const Shape *shape,
                      const long *place, const Bent *bent, long linear, const indices *nodes,
                      const double *x, double *y)
{
  const int count = linear ? SIDES : MODES;
  for (long n = 0; n < batches; n++, nodes += count) {
    cell_poly u, collected;
    lanes dofs[DOFS], dual[SIDES][D];
    read_dofs(batch + n, x, dofs);
    split(shape + n, dofs);
    const Bent *b = bent_batch(place, bent, n);
    duals(t, shape + n, dual);
    FOR(m, MODES) {
      lanes sum[D] = {0};
      EACH(j, D) EACH(a, D)
        sum[a] += dofs[t->dof[m][j]] * (b ? b->dual[m][j] : dual[t->target[m][j]])[a];
      EACH(a, D) u[m][a] = sum[a];
    }
    if (linear) APPLY_T(t->weight, MODES, SIDES, D, u, collected, 0);
    FOR(m, count) EACH(a, D) scatter(linear ? collected[m][a] : u[m][a], y, nodes[m], a);
  }
}

/* The velocity operator on continuous P_k, where there are no jumps to lift. */
void continuous(long batches, const Nodes *t, const Shape *shape, const Flow *flow, long symmetric,
                long lower_order, long windy, const indices (*nodes)[MODES], const double *x,
                double *y)
{
  for (long n = 0; n < batches; n++) {
    cell_poly u, force;
    lanes g[D][LOW][D];
    FOR(m, MODES) EACH(a, D) u[m][a] = gather(x, nodes[n][m], a);
    APPLY(t->gradient, D * LOW, MODES, D, u, g, 0);
    if (lower_order) drag_and_wind(t, shape + n, flow + n, windy, u, g, force);
    stress(shape + n, flow[n].viscosity, symmetric, g);
    APPLY_T(t->gradient, D * LOW, MODES, D, g, force, lower_order);
    FOR(m, MODES) EACH(a, D) scatter(force[m][a], y, nodes[n][m], a);
  }
}
