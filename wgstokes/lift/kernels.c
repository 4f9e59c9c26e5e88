/* Matrix-free kernels for affine cells, in the sorted frame (see frame.py).
 *
 * A batch is LANES cells, one in each lane of a SIMD register. All cells share the reference
 * matrices, so each step is a small dense product whose sizes are known to the compiler:
 *
 *   D      dimension              LOW    dim P_{k-1}, holds the broken gradient
 *   FACET  dim P_k on a facet     MODES  dim P_k, holds one velocity component
 *                                 HIGH   dim P_{k+1}, holds the weak gradient
 *
 * Polynomials are stored as [mode][component], in an orthonormal basis.
 */

#include "lift/lanes.h"

#define SIDES (D + 1)
#define DOFS (D * MODES)
#define NORMAL (SIDES * FACET)
#define INNER (DOFS - NORMAL)
#define TURN_ROWS ((INNER + LANES - 1) / LANES)

typedef lanes cell_poly[MODES][D];
typedef lanes side_poly[FACET][D];
typedef lanes cell_tensor[HIGH][D][D];

/* The reference matrices. `turn` comes last, as there is one for each vertex order. */
typedef struct {
  real to_modes[DOFS][DOFS];          /* BDM dofs -> reference field */
  real derivative[D][LOW][MODES];     /* d/dX_j */
  real lift[SIDES][HIGH][FACET];      /* facet integral of cell mode times facet mode */
  lanes turn[][2][2][INNER][TURN_ROWS]; /* interior dofs, own -> sorted: [back][transposed] */
} Tables;

/* One batch of cells. Padding lanes and curved cells have piola = 0, and so do nothing. */
typedef struct {
  lanes piola[D][D];                  /* J / det J */
  lanes inverse[D][D];                /* J^-1 */
  indices dofs[DOFS];
  indices partner[SIDES];             /* where the trace from across the facet begins */
  indices order;                      /* row of `turn` */
} __attribute__((aligned(sizeof(lanes)))) Batch;

/* The coefficients of one batch. Each includes |det J|, except `share`. */
typedef struct {
  lanes viscosity, resistance;
  lanes share[SIDES];                 /* gap = share * jump: 1/2 inside, 1 on a wall, 0 if free */
} Material;

/* out[m][c] (+)= sum_k A[m * row + k * column] * in[k][c], for ROWS rows held in registers. */
INLINE void rows(int ROWS, int K, int C, const real *A, int row, int column,
                 const lanes *restrict in, lanes *restrict out, int add)
{
  lanes sum[12];
  EACH(i, ROWS * C) sum[i] = add ? out[i] : (lanes){0};
  _Pragma("GCC unroll 6") FOR(k, K) EACH(m, ROWS) EACH(c, C) sum[m * C + c] += A[m * row + k * column] * in[k * C + c];
  EACH(i, ROWS * C) out[i] = sum[i];
}

INLINE void product(int M, int K, int C, const real *A, int row, int column, const void *in,
                    void *out, int add)
{
  const int block = 12 / C, whole = M - M % block;
  for (int m = 0; m < whole; m += block)
    rows(block, K, C, A + m * row, row, column, in, (lanes *)out + m * C, add);
  if (M % block)
    rows(M % block, K, C, A + whole * row, row, column, in, (lanes *)out + whole * C, add);
}

/* out = A in, and out = A^T in, for A[M][K] and C columns. */
#define APPLY(A, M, K, C, in, out, add) product(M, K, C, &A[0][0], K, 1, in, out, add)
#define APPLY_T(A, M, K, C, in, out, add) product(K, M, C, &A[0][0], 1, K, in, out, add)

/* Multiply each mode's vector by a matrix of the cell, or by its transpose. */
INLINE void transform(const lanes A[D][D], int transposed, lanes scale, cell_poly u)
{
  lanes B[D][D];
  EACH(a, D) EACH(b, D) B[a][b] = scale * (transposed ? A[b][a] : A[a][b]);
  FOR(m, MODES) {
    lanes v[D] = {0};
    EACH(a, D) EACH(b, D) v[a] += B[a][b] * u[m][b];
    EACH(a, D) u[m][a] = v[a];
  }
}

/* Change the frame of the interior dofs. Each cell has a matrix of its own, so here alone the SIMD
 * lanes run down a column of the matrix. */
INLINE void turn(const Tables *t, const Batch *b, int back, int transposed, lanes dofs[DOFS])
{
  lanes turned[LANES][TURN_ROWS + 1];
  EACH(l, LANES) {
    const lanes(*column)[TURN_ROWS] = t->turn[b->order[l]][back][transposed];
    lanes sum[TURN_ROWS + 1] = {0};
    FOR(j, INNER) EACH(i, TURN_ROWS) sum[i] += column[j][i] * dofs[NORMAL + j][l];
    EACH(i, TURN_ROWS) turned[l][i] = sum[i];
  }
  FOR(i, INNER) {
#define TURNED(l) turned[l][i / LANES][i % LANES]
    dofs[NORMAL + i] = ACROSS(TURNED);
  }
}

INLINE void read_dofs(const Batch *b, const real *x, lanes dofs[DOFS])
{
  FOR(i, DOFS) dofs[i] = gather(x, b->dofs[i], 0);
}

INLINE void add_dofs(const Batch *b, const lanes dofs[DOFS], real *y)
{
  FOR(i, DOFS) scatter(dofs[i], y, b->dofs[i], 0);
}

/* The value across facet f minus the cell's own. This map is its own transpose. */
INLINE void jump(const Batch *b, int f, const void *all, const side_poly own, side_poly out)
{
  FOR(i, FACET) EACH(a, D)
    out[i][a] = gather(all, b->partner[f], (i * D + a) * LANES) - own[i][a];
}

/* Remove the part of each mode along a unit normal. With a zero normal this does nothing. */
INLINE void flatten(const lanes normal[D], side_poly v)
{
  FOR(i, FACET) {
    lanes along = {0};
    EACH(a, D) along += normal[a] * v[i][a];
    EACH(a, D) v[i][a] -= along * normal[a];
  }
}

/* The weak gradient G[mode][a][c], which stands for du_a/dx_c. `normal` may be null. */
INLINE void lift(const Tables *t, const Batch *b, const lanes share[SIDES], const lanes (*normal)[D],
                 const cell_poly u, const void *traces, const side_poly own[SIDES], cell_tensor G)
{
  /* Facet 0 has the scaled normal (1, ..., 1), and facet j + 1 has -e_j. */
  lanes g[D][HIGH][D], slanted[HIGH][D];
  FOR(f, SIDES) {
    side_poly gap;
    jump(b, f, traces, own[f], gap);
    if (normal) flatten(normal[f], gap);
    FOR(i, FACET) EACH(a, D) gap[i][a] *= f ? -share[f] : share[f];
    APPLY(t->lift[f], HIGH, FACET, D, gap, f ? g[f - 1] : slanted, 0);
  }
  FOR(j, D) APPLY(t->derivative[j], LOW, MODES, D, u, g[j], 1);
  FOR(m, HIGH) EACH(a, D) EACH(c, D) {
    G[m][a][c] = (lanes){0};
    EACH(j, D) G[m][a][c] += (g[j][m][a] + slanted[m][a]) * b->inverse[j][c];
  }
}

/* The transpose of `lift`: add the force of a stress S to u, and put that on each jump in `flux`. */
INLINE void lift_transposed(const Tables *t, const Batch *b, const lanes share[SIDES],
                            const lanes (*normal)[D], const cell_tensor S, cell_poly u,
                            side_poly flux[SIDES])
{
  lanes g[D][HIGH][D], slanted[HIGH][D] = {0};
  FOR(m, HIGH) EACH(a, D) EACH(j, D) {
    g[j][m][a] = (lanes){0};
    EACH(c, D) g[j][m][a] += S[m][a][c] * b->inverse[j][c];
    slanted[m][a] += g[j][m][a];
  }
  FOR(j, D) APPLY_T(t->derivative[j], LOW, MODES, D, g[j], u, 1);
  FOR(f, SIDES) {
    APPLY_T(t->lift[f], HIGH, FACET, D, f ? g[f - 1] : slanted, flux[f], 0);
    FOR(i, FACET) EACH(a, D) flux[f][i][a] *= f ? -share[f] : share[f];
    if (normal) flatten(normal[f], flux[f]);
  }
}

INLINE real sum_of_lanes(lanes values)
{
  real sum = 0;
  EACH(i, LANES) sum += values[i];
  return sum;
}

/* Multiply lane l of S by a viscosity that varies inside its cell, and project the result. Here the
 * SIMD lanes run over `groups` of quadrature points. `table` is [mode][group], and `points` is
 * [row][group]: the viscosity and, with `tangent`, that term's factor and direction. The first two
 * rows include the weights. A symmetric S is worked on in its upper triangle alone. */
INLINE void weigh(int symmetric, long groups, const lanes *table, const lanes *points, long tangent,
                  int l, cell_tensor S)
{
#define ENTRIES EACH(a, D) EACH(c, D) if (!symmetric || a <= c)
  lanes at[groups][D][D];
  FOR(q, groups) {
    lanes value[D][D] = {0}, along = {0};
    FOR(m, HIGH) ENTRIES value[a][c] += table[m * groups + q] * ((real *)&S[m][a][c])[l];
#define DIRECTION points[(2 + a * D + c) * groups + q]
    if (tangent) ENTRIES along += (real)(symmetric && a < c ? 2 : 1) * DIRECTION * value[a][c];
    ENTRIES at[q][a][c] = points[q] * value[a][c];
    if (tangent) ENTRIES at[q][a][c] += points[groups + q] * along * DIRECTION;
  }
  FOR(m, HIGH) {
    lanes sums[D][D] = {0};
    FOR(q, groups) ENTRIES sums[a][c] += table[m * groups + q] * at[q][a][c];
    ENTRIES {
      const real sum = sum_of_lanes(sums[a][c]);
      ((real *)&S[m][a][c])[l] = sum;
      if (symmetric) ((real *)&S[m][c][a])[l] = sum;
    }
  }
}

/* As `weigh`, for the term of revolved.py in 2D. It also turns lane l of u into the force on it: that
 * of the hoop part, and of the resistance. The rows of `points` end with 1/r and that resistance.
 * A direction has no trace, which gives its hoop entry. S includes `size`, and u does not. */
INLINE void weigh_revolved(int symmetric, long groups, const lanes *table, const lanes *points,
                           long tangent, int l, real size, cell_tensor S, cell_poly u)
{
  const lanes *over_r = points + (tangent ? 2 + D * D : 1) * groups, *resistance = over_r + groups;
  lanes at[groups][D][D], force[groups][D];
  FOR(q, groups) {
    lanes value[D][D] = {0}, w[D] = {0};
    FOR(m, HIGH) ENTRIES value[a][c] += table[m * groups + q] * ((real *)&S[m][a][c])[l];
    FOR(m, MODES) EACH(a, D) w[a] += table[m * groups + q] * (size * ((real *)&u[m][a])[l]);
    lanes hoop = (real)(1 + symmetric) * w[0] * over_r[q], along = {0};
    value[0][0] -= hoop;
    value[!symmetric][symmetric] -= w[1] * over_r[q];
    lanes around = {0};
    if (tangent) {
      around = -points[2 * groups + q] - points[(3 + D) * groups + q];
      along = around * hoop;
      ENTRIES along += (real)(symmetric && a < c ? 2 : 1) * DIRECTION * value[a][c];
      along *= points[groups + q];
    }
    ENTRIES at[q][a][c] = points[q] * value[a][c];
    if (tangent) ENTRIES at[q][a][c] += along * DIRECTION;
    hoop = points[q] * hoop + along * around;
    force[q][0] = resistance[q] * w[0] + (hoop - at[q][0][0]) * over_r[q];
    force[q][1] = resistance[q] * w[1] - at[q][!symmetric][symmetric] * over_r[q];
  }
  FOR(m, HIGH) {
    lanes sums[D][D] = {0};
    FOR(q, groups) ENTRIES sums[a][c] += table[m * groups + q] * at[q][a][c];
    ENTRIES {
      ((real *)&S[m][a][c])[l] = sum_of_lanes(sums[a][c]);
      if (symmetric) ((real *)&S[m][c][a])[l] = ((real *)&S[m][a][c])[l];
    }
  }
  FOR(m, MODES) EACH(a, D) {
    lanes sum = {0};
    FOR(q, groups) sum += table[m * groups + q] * force[q][a];
    ((real *)&u[m][a])[l] = sum_of_lanes(sum);
  }
}

#if !__INCLUDE_LEVEL__ /* A file that includes this one needs only its types and helpers. */

/* ---- The viscous operator, in three passes. Ranks trade facet values between them. ---- */

/* Pass 1: the velocity x as polynomials u, and their traces. */
void traces(long batches, const Tables *t, const Batch *batch, const real *x, cell_poly *u,
            side_poly (*trace)[SIDES])
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS];
    read_dofs(batch + n, x, dofs);
    turn(t, batch + n, 0, 0, dofs);
    APPLY(t->to_modes, DOFS, DOFS, 1, dofs, u[n], 0);
    transform(batch[n].piola, 0, (lanes){0} + 1, u[n]);
    FOR(f, SIDES) APPLY_T(t->lift[f], MODES, FACET, D, u[n], trace[n][f], 0);
  }
}

/* Pass 2: lift, form the stress, and apply the lift's transpose. This overwrites u with the force
 * on the cell's modes, and puts the force on each jump in `flux`. `normals` are those of the sides
 * whose gap has no normal part. For the arguments from `groups` on, see `weigh`. */
void stresses(long batches, const Tables *t, const Batch *batch, const Material *material,
              const lanes (*normals)[SIDES][D], long symmetric, long groups, const lanes *table,
              const lanes *points, long tangent, long revolved, cell_poly *u,
              const side_poly (*trace)[SIDES], side_poly (*flux)[SIDES])
{
  for (long n = 0; n < batches; n++) {
    const Material *c = material + n;
    const lanes(*normal)[D] = normals ? normals[n] : 0;
    cell_tensor G, S;
    lift(t, batch + n, c->share, normal, u[n], trace, trace[n], G);
    FOR(m, HIGH) EACH(a, D) EACH(e, D)
      S[m][a][e] = c->viscosity * (G[m][a][e] + (real)symmetric * G[m][e][a]);
    if (groups) FOR(l, LANES) {
      const lanes *modes = table + batch[n].order[l] * HIGH * groups;
      const long rows = (tangent ? 2 + D * D : 1) + 2 * revolved;
      const lanes *values = points + (n * LANES + l) * rows * groups;
      if (D == 2 && revolved) {
        if (symmetric) weigh_revolved(1, groups, modes, values, tangent, l, c->viscosity[l], S, u[n]);
        else weigh_revolved(0, groups, modes, values, tangent, l, c->viscosity[l], S, u[n]);
      } else if (symmetric) weigh(1, groups, modes, values, tangent, l, S);
      else weigh(0, groups, modes, values, tangent, l, S);
    }
    if (!revolved) FOR(m, MODES) EACH(a, D) u[n][m][a] *= c->resistance;
    lift_transposed(t, batch + n, c->share, normal, S, u[n], flux[n]);
  }
}

/* In place of pass 2: the weak gradients themselves. */
void gradients(long batches, const Tables *t, const Batch *batch, const lanes (*share)[SIDES],
               const lanes (*normals)[SIDES][D], const cell_poly *u, const side_poly (*trace)[SIDES],
               cell_tensor *G)
{
  for (long n = 0; n < batches; n++)
    lift(t, batch + n, share[n], normals ? normals[n] : 0, u[n], trace, trace[n], G[n]);
}

/* The symmetric part of those at each cell's quadrature points. `table` is as for `weigh`. */
void strains(long cells, const Batch *batch, long points, const lanes *table, const cell_tensor *G,
             real (*strain)[D][D])
{
  const long groups = (points + LANES - 1) / LANES;
  for (long cell = 0; cell < cells; cell++, strain += points) {
    const long n = cell / LANES, l = cell % LANES;
    const lanes *modes = table + batch[n].order[l] * HIGH * groups;
    FOR(q, groups) {
      lanes value[D][D] = {0};
      FOR(m, HIGH) EACH(a, D) EACH(c, D) if (a <= c)
        value[a][c] += modes[m * groups + q] * ((G[n][m][a][c][l] + G[n][m][c][a][l]) / 2);
      FOR(i, LANES) if (q * LANES + i < points) EACH(a, D) EACH(c, D)
        strain[q * LANES + i][a][c] = a <= c ? value[a][c][i] : value[c][a][i];
    }
  }
}

/* Pass 3, the transpose of pass 1 and of the jumps: add the forces on the dofs to y. */
void forces(long batches, const Tables *t, const Batch *batch, cell_poly *u,
            const side_poly (*flux)[SIDES], real *y)
{
  for (long n = 0; n < batches; n++) {
    FOR(f, SIDES) {
      side_poly force;
      jump(batch + n, f, flux, flux[n][f], force);
      APPLY(t->lift[f], MODES, FACET, D, force, u[n], 1);
    }
    lanes dofs[DOFS];
    transform(batch[n].piola, 1, (lanes){0} + 1, u[n]);
    APPLY_T(t->to_modes, DOFS, DOFS, 1, u[n], dofs, 0);
    turn(t, batch + n, 0, 1, dofs);
    add_dofs(batch + n, dofs, y);
  }
}

/* ---- The same passes for cells that store dense matrices, one cell at a time. ---- */

#define TRACE (FACET * D)

/* A cell's dofs in its own order, and where the traces on each side of its facets begin. */
typedef struct {
  int dofs[DOFS], own[SIDES], partner[SIDES];
} Dense;

INLINE real inner_product(long count, const real *a, const real *b)
{
  lanes sums = {0};
  real sum = 0;
  long i = 0;
  for (; i + LANES <= count; i += LANES) sums += *(lanes *)(a + i) * *(lanes *)(b + i);
  for (; i < count; i++) sum += a[i] * b[i];
  EACH(l, LANES) sum += sums[l];
  return sum;
}

void dense_traces(long cells, const Dense *cell, const real (*matrix)[SIDES][TRACE][DOFS],
                  const real *x, real *trace)
{
  for (long c = 0; c < cells; c++) {
    real z[DOFS];
    FOR(j, DOFS) z[j] = x[cell[c].dofs[j]];
    FOR(f, SIDES) FOR(i, TRACE)
      trace[cell[c].own[f] + i * LANES] = inner_product(DOFS, matrix[c][f][i], z);
  }
}

/* image = Mz, for the lower triangle of a symmetric M, row by row. */
INLINE void symmetric_product(long size, const real *row, const real *z, real *image)
{
  for (long i = 0; i < size; row += ++i) {
    lanes sums = {0};
    real sum = row[i] * z[i];
    long j = 0;
    for (; j + LANES <= i; j += LANES) {
      sums += *(lanes *)(row + j) * *(lanes *)(z + j);
      *(lanes *)(image + j) += z[i] * *(lanes *)(row + j);
    }
    for (; j < i; j++) sum += row[j] * z[j], image[j] += z[i] * row[j];
    EACH(l, LANES) sum += sums[l];
    image[i] = sum;
  }
}

/* Rows and columns beyond the dofs stand for the jumps. */
void dense_term(long cells, const Dense *cell, const real *matrix, long rows, long columns,
                long symmetric, const real *trace, real *flux, const real *x, real *y)
{
  for (const Dense *c = cell; c < cell + cells; c++) {
    real z[DOFS + SIDES * TRACE], image[DOFS + SIDES * TRACE];
    FOR(j, DOFS) z[j] = x[c->dofs[j]];
    if (columns > DOFS) FOR(f, SIDES) FOR(i, TRACE)
      z[DOFS + f * TRACE + i] = trace[c->partner[f] + i * LANES] - trace[c->own[f] + i * LANES];
    if (symmetric) symmetric_product(rows, matrix, z, image);
    else for (long i = 0; i < rows; i++) image[i] = inner_product(columns, matrix + i * columns, z);
    matrix += symmetric ? rows * (rows + 1) / 2 : rows * columns;
    FOR(i, DOFS) y[c->dofs[i]] += image[i];
    if (rows > DOFS) FOR(f, SIDES) FOR(i, TRACE)
      flux[c->own[f] + i * LANES] += image[DOFS + f * TRACE + i];
  }
}

void dense_forces(long cells, const Dense *cell, const real (*matrix)[SIDES][TRACE][DOFS],
                  const real *flux, real *y)
{
  for (long c = 0; c < cells; c++) {
    real sum[DOFS] = {0};
    FOR(f, SIDES) FOR(i, TRACE) {
      const real force = flux[cell[c].partner[f] + i * LANES] - flux[cell[c].own[f] + i * LANES];
      FOR(j, DOFS) sum[j] += force * matrix[c][f][i][j];
    }
    FOR(j, DOFS) y[cell[c].dofs[j]] += sum[j];
  }
}

/* ---- The mass matrix. `size` is |det J|. ---- */

void mass(long batches, const Tables *t, const Batch *batch, const lanes *size, const real *x,
          real *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS];
    cell_poly u;
    read_dofs(batch + n, x, dofs);
    turn(t, batch + n, 0, 0, dofs);
    APPLY(t->to_modes, DOFS, DOFS, 1, dofs, u, 0);
    transform(batch[n].piola, 0, size[n], u);
    transform(batch[n].piola, 1, (lanes){0} + 1, u);
    APPLY_T(t->to_modes, DOFS, DOFS, 1, u, dofs, 0);
    turn(t, batch + n, 0, 1, dofs);
    add_dofs(batch + n, dofs, y);
  }
}

/* ---- The divergence. Under the Piola map it is the same on every cell, curved or not, up to the
 * sign of det J. `table` is -(div v, q) on the reference cell, and `nodes` the pressure's dofs. ---- */

void divergence(long batches, const Tables *t, const Batch *batch, const real table[LOW][DOFS],
                const lanes *sign, const indices (*nodes)[LOW], const real *x, real *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], p[LOW];
    read_dofs(batch + n, x, dofs);
    turn(t, batch + n, 0, 0, dofs);
    APPLY(table, LOW, DOFS, 1, dofs, p, 0);
    FOR(m, LOW) scatter(sign[n] * p[m], y, nodes[n][m], 0);
  }
}

void gradient(long batches, const Tables *t, const Batch *batch, const real table[LOW][DOFS],
              const lanes *sign, const indices (*nodes)[LOW], const real *x, real *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], p[LOW];
    FOR(m, LOW) p[m] = sign[n] * gather(x, nodes[n][m], 0);
    APPLY_T(table, LOW, DOFS, 1, p, dofs, 0);
    turn(t, batch + n, 0, 1, dofs);
    add_dofs(batch + n, dofs, y);
  }
}

#endif
