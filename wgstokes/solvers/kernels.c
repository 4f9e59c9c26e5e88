/* Kernels of the velocity preconditioner. They follow lift/kernels.c and share its types.
 * Here a curved cell stands in as the affine cell with the same Jacobian at its centroid. */

typedef float short_lanes __attribute__((vector_size(4 * LANES), aligned(4)));

/* A reference field's dofs from a physical field, through `table`; added to y with weights. */
INLINE void interpolate(const Tables *t, const Batch *b, const double table[DOFS][DOFS],
                        const lanes weight[SIDES], cell_poly u, double *y)
{
  lanes dofs[DOFS];
  transform(b->inverse, 0, b->determinant, u);
  APPLY(table, DOFS, DOFS, 1, u, dofs, 0);
  turn(t, b, 1, 0, dofs);
  FOR(f, SIDES) FOR(i, FACET) dofs[f * FACET + i] *= weight[f];
  add_dofs(b, dofs, y);
}

INLINE void interpolate_transposed(const Tables *t, const Batch *b, const double table[DOFS][DOFS],
                                   const lanes weight[SIDES], const double *x, cell_poly u)
{
  lanes dofs[DOFS];
  read_dofs(b, x, dofs);
  FOR(f, SIDES) FOR(i, FACET) dofs[f * FACET + i] *= weight[f];
  turn(t, b, 1, 1, dofs);
  APPLY_T(table, DOFS, DOFS, 1, dofs, u, 0);
  transform(b->inverse, 1, b->determinant, u);
}

/* Invert each lane's block in place. Their symmetric parts are positive, so no pivoting. */
void invert(long batches, lanes (*block)[MODES][MODES])
{
  for (long n = 0; n < batches; n++)
    FOR(p, MODES) {
      lanes *pivot = block[n][p], scale = 1 / pivot[p];
      pivot[p] = (lanes){0} + 1;
      FOR(j, MODES) pivot[j] *= scale;
      FOR(i, MODES) if (i != p) {
        lanes *row = block[n][i], factor = row[p];
        row[p] = (lanes){0};
        FOR(j, MODES) row[j] -= factor * pivot[j];
      }
    }
}

/* Split the residual x between cells, solve on each, and average the results into y.
 * Reading the inverses limits the speed, so they are stored short, and without their `scale`. */
void smooth(long batches, const Tables *t, const Batch *batch, const lanes (*weight)[SIDES],
            const short_lanes (*inverse)[MODES][MODES], const lanes *scale, const double *x,
            double *y)
{
  for (long n = 0; n < batches; n++) {
    cell_poly r, u;
    interpolate_transposed(t, batch + n, t->to_dofs, weight[n], x, r);
    FOR(m, MODES) {
      lanes sum[D] = {0};
      FOR(i, MODES) EACH(a, D) sum[a] += __builtin_convertvector(inverse[n][m][i], lanes) * r[i][a];
      EACH(a, D) u[m][a] = scale[n] * sum[a];
    }
    interpolate(t, batch + n, t->to_dofs, weight[n], u, y);
  }
}

/* Continuous P_k -> BDM_k. `nodes` says where each node's D components begin. */
void embed(long batches, const Tables *t, const Batch *batch, const lanes (*weight)[SIDES],
           const indices (*nodes)[MODES], const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    cell_poly u;
    FOR(m, MODES) EACH(a, D) u[m][a] = gather(x, nodes[n][m], a);
    interpolate(t, batch + n, t->node_dofs, weight[n], u, y);
  }
}

void embed_transposed(long batches, const Tables *t, const Batch *batch,
                      const lanes (*weight)[SIDES], const indices (*nodes)[MODES],
                      const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    cell_poly u;
    interpolate_transposed(t, batch + n, t->node_dofs, weight[n], x, u);
    FOR(m, MODES) EACH(a, D) scatter(u[m][a], y, nodes[n][m], a);
  }
}

/* The velocity operator on continuous P_k, where there are no jumps to lift. */
void continuous(long batches, const Tables *t, const Batch *batch, const Material *material,
                long symmetric, long lower_order, const indices (*nodes)[MODES], const double *x,
                double *y)
{
  for (long n = 0; n < batches; n++) {
    const Material *c = material + n;
    cell_poly u, force;
    lanes g[D][LOW][D];
    FOR(m, MODES) EACH(a, D) u[m][a] = gather(x, nodes[n][m], a);
    APPLY(t->node_gradient[0], D * LOW, MODES, D, u, g, 0);
    if (lower_order) {
      APPLY(t->node_modes, MODES, MODES, D, u, force, 0);
      FOR(m, MODES) EACH(a, D) force[m][a] *= c->resistance;
    }
    FOR(m, LOW) {
      lanes G[D][D];
      push_forward(batch + n, g[0][m], LOW * D, G);
      if (lower_order) EACH(a, D) EACH(j, D) force[m][a] += G[a][j] * c->wind[j];
      pull_back(batch + n, c->viscosity, symmetric, G, g[0][m], LOW * D);
    }
    APPLY_T(t->node_gradient[0], D * LOW, MODES, D, g, u, 0);
    if (lower_order) APPLY_T(t->node_modes, MODES, MODES, D, force, u, 1);
    FOR(m, MODES) EACH(a, D) scatter(u[m][a], y, nodes[n][m], a);
  }
}
