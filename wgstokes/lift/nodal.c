
/* The velocity operator for straight cells with constant coefficients, on values at Lagrange nodes.
 * This follows kernels.c and shares its types; nodal.py explains the basis.
 *
 * A trace is then a copy of some values, and the part of the weak gradient above degree k - 1 never
 * has to be formed. Together that more than halves the work. */

#include "lift/kernels.c"
#include <string.h>

/* A change between two bases in which each facet's dofs depend on that facet's alone. */
typedef struct {
  real facet[FACET][FACET], inner[INNER][DOFS];
} Change;

typedef struct {
  Change to_nodal, to_moments;
  real gradient[D * LOW][MODES];      /* values -> modes of d/dX_j */
  real modes[MODES][MODES];           /* values -> modes */
  real mass[MODES][MODES];
  real facet_mass[FACET][FACET];
  real lift[SIDES][LOW][FACET];       /* gap -> low modes of its lift */
  real high[SIDES][FACET][NORMAL];    /* inner products of the lifts' other modes */
  real weight[MODES][SIDES];          /* barycentric coordinates of the nodes */
  real sign[SIDES];
  int origin[MODES];                  /* a node's basis vectors run from this vertex ... */
  int target[MODES][D];               /* ... to these, */
  int dof[MODES][D];                  /* and have these numbers in the cell */
  int node[SIDES][FACET];             /* the nodes on each facet */
} Nodes;

typedef struct {
  lanes corner[SIDES][D];             /* from the first corner, over det J */
  lanes slope[SIDES][D];              /* gradients of the barycentric coordinates */
  lanes determinant;
  lanes part[SIDES + 1];              /* 1 over the number of cells on each facet; then 1 */
  indices across[SIDES][FACET];       /* where the neighbour keeps its value at each node */
} __attribute__((aligned(sizeof(lanes)))) Shape;

/* On a curved cell the Piola map differs from node to node. `edge` has the basis functions' true
 * values at their nodes, and `dual` gives the dofs of a value. Only batches with such a cell have
 * one, at their `place`; that is -1 for the others. */
typedef struct {
  lanes edge[MODES][D][D], dual[MODES][D][D];
} Bent;

INLINE const Bent *bent_batch(const long *place, const Bent *bent, long n)
{
  return place && place[n] >= 0 ? bent + place[n] : 0;
}

/* Each includes |det J|, except `share`. */
typedef struct {
  lanes viscosity, resistance, wind[D];
  lanes share[SIDES];                 /* gap = share * jump */
  lanes drag[SIDES];                  /* the factor on <-jump, v>: friction, or inflow */
  lanes impedance[SIDES];             /* that on the normal part alone, over the slope squared */
} Flow;

INLINE void change(const Change *c, int transposed, const lanes *in, lanes *out)
{
  if (transposed) {
    APPLY_T(c->inner, INNER, DOFS, 1, in + NORMAL, out, 0);
    FOR(f, SIDES) APPLY_T(c->facet, FACET, FACET, 1, in + f * FACET, out + f * FACET, 1);
  } else {
    FOR(f, SIDES) APPLY(c->facet, FACET, FACET, 1, in + f * FACET, out + f * FACET, 0);
    APPLY(c->inner, INNER, DOFS, 1, in, out + NORMAL, 0);
  }
}

INLINE void edges(const Nodes *t, const Shape *s, lanes edge[SIDES][SIDES][D])
{
  EACH(i, SIDES) EACH(j, SIDES) if (i != j) EACH(a, D)
    edge[i][j][a] = t->sign[j] * (s->corner[j][a] - s->corner[i][a]);
}

/* The stress of the gradient g[j] = du/dX_j, in place, ready to be tested with such gradients. */
INLINE void stress(const Shape *s, lanes viscosity, long symmetric, lanes g[D][LOW][D])
{
  lanes metric[D][D];
  EACH(i, D) EACH(j, D) {
    lanes sum = {0};
    EACH(a, D) sum += s->slope[i + 1][a] * s->slope[j + 1][a];
    metric[i][j] = viscosity * sum;
  }
  FOR(m, LOW) {
    lanes out[D][D] = {0};
    EACH(i, D) EACH(j, D) EACH(a, D) out[i][a] += metric[i][j] * g[j][m][a];
    if (symmetric) EACH(i, D) EACH(j, D) {
      lanes sum = {0};
      EACH(a, D) sum += s->slope[i + 1][a] * g[j][m][a];
      EACH(a, D) out[i][a] += viscosity * sum * s->slope[j + 1][a];
    }
    EACH(i, D) EACH(a, D) g[i][m][a] = out[i][a];
  }
}

/* force = (sigma u + (w.grad) u, v), given the broken gradient g. */
INLINE void drag_and_wind(const Nodes *t, const Shape *s, const Flow *c, long windy,
                          const cell_poly u, const lanes g[D][LOW][D], cell_poly force)
{
  APPLY(t->mass, MODES, MODES, D, u, force, 0);
  FOR(m, MODES) EACH(a, D) force[m][a] *= c->resistance;
  if (windy) {
    lanes along[LOW][D] = {0};
    EACH(j, D) {
      lanes rate = {0};
      EACH(a, D) rate += c->wind[a] * s->slope[j + 1][a];
      FOR(m, LOW) EACH(a, D) along[m][a] += rate * g[j][m][a];
    }
    APPLY_T(t->modes, LOW, MODES, D, along, force, 1);
  }
}

#if !__INCLUDE_LEVEL__ /* A file that includes this one needs only its types and helpers. */

/* Pass 1: the values at the nodes. With `moments`, x has DOLFINx's dofs, and else nodal ones. */
void nodal_values(long batches, const Tables *frame, const Nodes *t, const Batch *batch,
                  const Shape *shape, const long *place, const Bent *bent, long moments,
                  const real *x, cell_poly *u)
{
  for (long n = 0; n < batches; n++) {
    lanes read[DOFS], changed[DOFS], edge[SIDES][SIDES][D];
    read_dofs(batch + n, x, read);
    if (moments) {
      turn(frame, batch + n, 0, 0, read);
      change(&t->to_nodal, 0, read, changed);
    }
    const lanes *dofs = moments ? changed : read;
    edges(t, shape + n, edge);
    const Bent *b = bent_batch(place, bent, n);
    FOR(m, MODES) {
      lanes sum[D] = {0};
      EACH(j, D) {
        const lanes *vector = b ? b->edge[m][j] : edge[t->origin[m]][t->target[m][j]];
        EACH(a, D) sum[a] += dofs[t->dof[m][j]] * vector[a];
      }
      EACH(a, D) u[n][m][a] = sum[a];
    }
  }
}

/* Pass 2: add the forces on the values, the neighbours' included, to `forces`. */
void nodal_stresses(long batches, const Nodes *t, const Shape *shape, const Flow *flow,
                    long symmetric, long lower_order, long windy, const lanes (*normals)[SIDES][D],
                    const cell_poly *u, cell_poly *forces)
{
  for (long n = 0; n < batches; n++) {
    const Shape *s = shape + n;
    const Flow *c = flow + n;
    side_poly gap[SIDES], pull[SIDES];
    lanes g[D][LOW][D], slanted[LOW][D];
    cell_poly force;

    APPLY(t->gradient, D * LOW, MODES, D, u[n], g, 0);
    if (lower_order) drag_and_wind(t, s, c, windy, u[n], g, force);
    else memset(force, 0, sizeof force);

    FOR(f, SIDES) {
      FOR(i, FACET) EACH(a, D)
        gap[f][i][a] = gather((real *)u, s->across[f][i], a * LANES) - u[n][t->node[f][i]][a];
      if (lower_order) {
        APPLY(t->facet_mass, FACET, FACET, D, gap[f], pull[f], 0);
        FOR(i, FACET) {
          lanes normal = {0};
          EACH(a, D) normal += c->impedance[f] * s->slope[f][a] * pull[f][i][a];
          EACH(a, D) force[t->node[f][i]][a] -= c->drag[f] * pull[f][i][a] + normal * s->slope[f][a];
        }
      }
      if (normals) flatten(normals[n][f], gap[f]);
      /* The lift is along the outward normal, which is -slope. */
      FOR(i, FACET) EACH(a, D) gap[f][i][a] *= -c->share[f];
      APPLY(t->lift[f], LOW, FACET, D, gap[f], f ? g[f - 1] : slanted, f > 0);
    }

    /* The low modes. The slope of facet 0 is minus the sum of the others. */
    EACH(j, D) FOR(m, LOW) EACH(a, D) g[j][m][a] -= slanted[m][a];
    stress(s, c->viscosity, symmetric, g);
    FOR(m, LOW) EACH(a, D) {
      lanes sum = {0};
      EACH(j, D) sum -= g[j][m][a];
      slanted[m][a] = sum;
    }
    APPLY_T(t->gradient, D * LOW, MODES, D, g, force, 1);

    FOR(f, SIDES) {
      APPLY_T(t->lift[f], LOW, FACET, D, f ? g[f - 1] : slanted, pull[f], 0);
      side_poly weighted[SIDES]; /* for the high modes: each side's gap, as the stress on this one */
      EACH(e, SIDES) {
        lanes metric = {0}, slope[D];
        EACH(a, D) slope[a] = c->viscosity * s->slope[f][a];
        EACH(a, D) metric += slope[a] * s->slope[e][a];
        EACH(i, FACET) EACH(a, D) weighted[e][i][a] = metric * gap[e][i][a];
        if (symmetric) FOR(i, FACET) {
          lanes normal = {0};
          EACH(a, D) normal += slope[a] * gap[e][i][a];
          EACH(a, D) weighted[e][i][a] += normal * s->slope[e][a];
        }
      }
      APPLY(t->high[f], FACET, NORMAL, D, weighted, pull[f], 1);
      if (normals) flatten(normals[n][f], pull[f]);
      FOR(i, FACET) EACH(a, D) {
        lanes value = c->share[f] * pull[f][i][a];
        force[t->node[f][i]][a] += value;
        scatter(-value, (real *)forces, s->across[f][i], a * LANES);
      }
    }
    FOR(m, MODES) EACH(a, D) forces[n][m][a] += force[m][a];
  }
}

/* Add (T u, v) to `forces`, for a tensor T that includes |det J|. */
void nodal_tensor(long batches, const Nodes *t, const lanes (*T)[D][D], const cell_poly *u,
                  cell_poly *forces)
{
  for (long n = 0; n < batches; n++) {
    cell_poly moments;
    APPLY(t->mass, MODES, MODES, D, u[n], moments, 0);
    FOR(m, MODES) EACH(a, D) EACH(b, D) forces[n][m][a] += T[n][a][b] * moments[m][b];
  }
}

/* Pass 3, the transpose of pass 1: add the forces on the dofs to y, and zero `forces` again. */
void nodal_forces(long batches, const Tables *frame, const Nodes *t, const Batch *batch,
                  const Shape *shape, const long *place, const Bent *bent, long moments,
                  cell_poly *forces, real *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], changed[DOFS], edge[SIDES][SIDES][D];
    edges(t, shape + n, edge);
    const Bent *b = bent_batch(place, bent, n);
    FOR(m, MODES) EACH(j, D) {
      const lanes *vector = b ? b->edge[m][j] : edge[t->origin[m]][t->target[m][j]];
      lanes sum = {0};
      EACH(a, D) sum += forces[n][m][a] * vector[a];
      dofs[t->dof[m][j]] = sum;
    }
    memset(forces[n], 0, sizeof(cell_poly));
    if (moments) {
      change(&t->to_nodal, 1, dofs, changed);
      turn(frame, batch + n, 0, 1, changed);
    }
    add_dofs(batch + n, moments ? changed : dofs, y);
  }
}

#endif
