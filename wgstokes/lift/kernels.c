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

#define SIDES (D + 1)
#define DOFS (D * MODES)
#define NORMAL (SIDES * FACET)
#define INNER (DOFS - NORMAL)
#define TURN_ROWS ((INNER + LANES - 1) / LANES)

typedef lanes cell_poly[MODES][D];
typedef lanes side_poly[FACET][D];

/* The reference matrices. `turn` comes last, as there is one for each vertex order. */
typedef struct {
  double to_modes[DOFS][DOFS];        /* BDM dofs -> reference field */
  double derivative[D][LOW][MODES];   /* d/dX_j */
  double lift[SIDES][HIGH][FACET];    /* facet integral of cell mode times facet mode */
  lanes turn[][2][2][INNER][TURN_ROWS]; /* interior dofs, own -> sorted: [back][transposed] */
} Tables;

/* One batch of cells. Padding lanes and curved cells have piola = 0, and so do nothing. */
typedef struct {
  lanes piola[D][D];                  /* J / det J */
  lanes inverse[D][D];                /* J^-1 */
  indices dofs[DOFS];
  indices partner[SIDES];             /* where the trace from across the facet begins */
  indices order;                      /* row of `turn` */
} __attribute__((aligned(8 * LANES))) Batch;

/* The coefficients of one batch. Each includes |det J|, except `share`. */
typedef struct {
  lanes viscosity, resistance;
  lanes share[SIDES];                 /* gap = share * jump: 1/2 inside, 1 on a wall, 0 if free */
} Material;

/* out[m][c] (+)= sum_k A[m * row + k * column] * in[k][c], for ROWS rows held in registers. */
INLINE void rows(int ROWS, int K, int C, const double *A, int row, int column,
                 const lanes *restrict in, lanes *restrict out, int add)
{
  lanes sum[12];
  EACH(i, ROWS * C) sum[i] = add ? out[i] : (lanes){0};
  _Pragma("GCC unroll 6") FOR(k, K) EACH(m, ROWS) EACH(c, C) sum[m * C + c] += A[m * row + k * column] * in[k * C + c];
  EACH(i, ROWS * C) out[i] = sum[i];
}

INLINE void product(int M, int K, int C, const double *A, int row, int column, const void *in,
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

INLINE void read_dofs(const Batch *b, const double *x, lanes dofs[DOFS])
{
  FOR(i, DOFS) dofs[i] = gather(x, b->dofs[i], 0);
}

INLINE void add_dofs(const Batch *b, const lanes dofs[DOFS], double *y)
{
  FOR(i, DOFS) scatter(dofs[i], y, b->dofs[i], 0);
}

/* The value across facet f minus the cell's own. This map is its own transpose. */
INLINE void jump(const Batch *b, int f, const void *all, const side_poly own, side_poly out)
{
  FOR(i, FACET) EACH(a, D)
    out[i][a] = gather(all, b->partner[f], (i * D + a) * LANES) - own[i][a];
}

/* Reference gradient -> physical gradient G of one mode. */
INLINE void push_forward(const Batch *b, const lanes *reference, int stride, lanes G[D][D])
{
  EACH(a, D) EACH(c, D) {
    G[a][c] = (lanes){0};
    EACH(j, D) G[a][c] += reference[j * stride + a] * b->inverse[j][c];
  }
}

/* Stress of one mode, pulled back so that it can be tested with reference gradients. */
INLINE void pull_back(const Batch *b, lanes viscosity, long symmetric, const lanes G[D][D],
                      lanes *reference, int stride)
{
  EACH(a, D) {
    lanes S[D];
    EACH(c, D) S[c] = viscosity * (G[a][c] + (double)symmetric * G[c][a]);
    EACH(j, D) {
      lanes sum = {0};
      EACH(c, D) sum += S[c] * b->inverse[j][c];
      reference[j * stride + a] = sum;
    }
  }
}

/* ---- The viscous operator, in three passes. Ranks trade facet values between them. ---- */

/* Pass 1: the velocity x as polynomials u, and their traces. */
void traces(long batches, const Tables *t, const Batch *batch, const double *x, cell_poly *u,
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
 * on the cell's modes, and puts the force on each jump in `flux`. A viscosity that varies inside
 * cells comes as `weights`, its mass matrix on P_{k+1}. */
void stresses(long batches, const Tables *t, const Batch *batch, const Material *material,
              long symmetric, const lanes (*weights)[HIGH][HIGH], cell_poly *u,
              const side_poly (*trace)[SIDES], side_poly (*flux)[SIDES])
{
  for (long n = 0; n < batches; n++) {
    const Batch *b = batch + n;
    const Material *c = material + n;

    /* Facet 0 has the scaled normal (1, ..., 1), and facet j + 1 has -e_j. */
    lanes g[D][HIGH][D], slanted[HIGH][D];
    FOR(f, SIDES) {
      side_poly gap;
      jump(b, f, trace, trace[n][f], gap);
      lanes share = f ? -c->share[f] : c->share[f];
      FOR(i, FACET) EACH(a, D) gap[i][a] *= share;
      APPLY(t->lift[f], HIGH, FACET, D, gap, f ? g[f - 1] : slanted, 0);
    }
    FOR(j, D) APPLY(t->derivative[j], LOW, MODES, D, u[n], g[j], 1);

    if (weights) {
      lanes weighted[D][HIGH][D] = {0};
      FOR(j, D) FOR(m, HIGH) EACH(a, D) g[j][m][a] += slanted[m][a];
      FOR(m, HIGH) FOR(i, HIGH) EACH(j, D) EACH(a, D)
        weighted[j][m][a] += weights[n][m][i] * g[j][i][a];
      FOR(j, D) FOR(m, HIGH) EACH(a, D) g[j][m][a] = weighted[j][m][a];
      FOR(m, HIGH) EACH(a, D) slanted[m][a] = (lanes){0};
    }
    FOR(m, HIGH) {
      lanes mode[D][D], G[D][D];
      EACH(j, D) EACH(a, D) mode[j][a] = g[j][m][a] + slanted[m][a];
      push_forward(b, mode[0], D, G);
      pull_back(b, c->viscosity, symmetric, G, mode[0], D);
      EACH(a, D) {
        lanes sum = {0};
        EACH(j, D) sum += g[j][m][a] = mode[j][a];
        slanted[m][a] = sum;
      }
    }

    FOR(m, MODES) EACH(a, D) u[n][m][a] *= c->resistance;
    FOR(j, D) APPLY_T(t->derivative[j], LOW, MODES, D, g[j], u[n], 1);
    FOR(f, SIDES) {
      APPLY_T(t->lift[f], HIGH, FACET, D, f ? g[f - 1] : slanted, flux[n][f], 0);
      lanes share = f ? -c->share[f] : c->share[f];
      FOR(i, FACET) EACH(a, D) flux[n][f][i][a] *= share;
    }
  }
}

/* Pass 3, the transpose of pass 1 and of the jumps: add the forces on the dofs to y. */
void forces(long batches, const Tables *t, const Batch *batch, cell_poly *u,
            const side_poly (*flux)[SIDES], double *y)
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

/* ---- The divergence. Under the Piola map it is the same on every cell, curved or not, up to the
 * sign of det J. `table` is -(div v, q) on the reference cell, and `nodes` the pressure's dofs. ---- */

void divergence(long batches, const Tables *t, const Batch *batch, const double table[LOW][DOFS],
                const lanes *sign, const indices (*nodes)[LOW], const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], p[LOW];
    read_dofs(batch + n, x, dofs);
    turn(t, batch + n, 0, 0, dofs);
    APPLY(table, LOW, DOFS, 1, dofs, p, 0);
    FOR(m, LOW) scatter(sign[n] * p[m], y, nodes[n][m], 0);
  }
}

void gradient(long batches, const Tables *t, const Batch *batch, const double table[LOW][DOFS],
              const lanes *sign, const indices (*nodes)[LOW], const double *x, double *y)
{
  for (long n = 0; n < batches; n++) {
    lanes dofs[DOFS], p[LOW];
    FOR(m, LOW) p[m] = sign[n] * gather(x, nodes[n][m], 0);
    APPLY_T(table, LOW, DOFS, 1, p, dofs, 0);
    turn(t, batch + n, 0, 1, dofs);
    add_dofs(batch + n, dofs, y);
  }
}
