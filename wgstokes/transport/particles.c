/* Particles, each followed through one time step in the reference coordinates X of its cell.
 *
 * The wind w, the cell's map x and its determinant are polynomials in X, of the degrees WIND, MAP and
 * D (MAP - 1), in the monomials of `monomials`. Vectors have four entries, of which D are used. */

#include "lift/lanes.h"
#include <math.h>

#define SIDES (D + 1)
#define COUNT(k) ((k + 1) * (k + 2) * (D == 3 ? k + 3 : 3) / 6)
#define VOLUME (D * (MAP - 1))

/* In reference coordinates: how far beyond a facet a particle crosses it, so that none hops to and
 * fro along one; how far a substep may overshoot; the length of a substep that needs no rule; and the
 * errors of a substep, for a tracer and for an inertial particle. */
#define BEYOND 1e-10
#define OVERSHOOT 1e-8
#define SHORT 1e-5
#define TRACER_ERROR 5e-9
#define INERTIAL_ERROR 2e-5
#define MOST_IDLE 2000 /* substeps in a row that hardly move it, as around a vertex in an eddy */

enum { WALL = -1, OPENING = -2, MIRROR = -3 };

typedef double vector __attribute__((vector_size(32), aligned(8)));

/* `time` is how far into the step it has come; `exit` is infinite until it leaves. */
typedef struct { double X[3], v[3], time, exit, cell, rank, stopped, number; } Particle;

/* `cell` and `rank` lie across it. Vertex own[i] of this cell is vertex other[i] of that one. */
typedef struct { int cell, rank, own[D], other[D]; } Side;

typedef struct { double start, dt, response_time, gravity[3], spin[3], centrifugal[3]; } Step;

typedef struct {
  const Step *step;
  const vector *before, *after, *map;
  const double *volume;
} Cell;

INLINE void monomials(int degree, vector X, double *m)
{
  double a = 1;
  UNROLL for (int i = 0; i <= degree; i++, a *= X[0]) {
    double b = a;
    UNROLL for (int j = 0; j <= degree - i; j++, b *= X[1]) {
      double c = b;
      UNROLL for (int k = 0; k <= (D == 3) * (degree - i - j); k++, c *= X[2]) *m++ = c;
    }
  }
}

INLINE vector polynomial(int degree, const vector *coefficients, vector X)
{
  double m[COUNT(degree)];
  vector sum = {0};
  monomials(degree, X, m);
  EACH(i, COUNT(degree)) sum += m[i] * coefficients[i];
  return sum;
}

/* dX/dt of the fluid. On a straight mesh, the wind comes already divided by |det J|. */
INLINE vector drift(const Cell *c, vector X, double time)
{
  const vector before = polynomial(WIND, c->before, X);
  const vector w = before + time / c->step->dt * (polynomial(WIND, c->after, X) - before);
  if (MAP == 1) return w;
  double m[COUNT(VOLUME)], volume = 0;
  monomials(VOLUME, X, m);
  FOR(i, COUNT(VOLUME)) volume += m[i] * c->volume[i];
  return w / volume;
}

INLINE double size(vector a) { return fabs(a[0]) + fabs(a[1]) + fabs(a[2]); }
INLINE double dot(vector a, vector b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }
INLINE vector load(const double *a) { return (vector){a[0], a[1], a[2], 0}; }
INLINE vector cross(vector a, vector b)
{
  return (vector){a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

/* Barycentric coordinate f of a point (one = 1), or its rate for a velocity (one = 0). */
INLINE double height(int f, vector X, double one) { return f ? X[f - 1] : one - X[0] - X[1] - X[2]; }

/* A particle between substeps; `rate` is its dX/dt. */
typedef struct { vector X, v, rate; } Motion;

/* Dormand and Prince's rule of order 5. Both kinds of substep return their error over the allowed. */
static double trace(const Cell *c, const Motion *from, double t, double h, Motion *to)
{
  const vector X = from->X, a = h * from->rate;
  const vector b = h * drift(c, X + a / 5, t + h / 5);
  const vector d = h * drift(c, X + 3. / 40 * a + 9. / 40 * b, t + 0.3 * h);
  const vector e = h * drift(c, X + 44. / 45 * a - 56. / 15 * b + 32. / 9 * d, t + 0.8 * h);
  const vector f = h * drift(c, X + 19372. / 6561 * a - 25360. / 2187 * b + 64448. / 6561 * d
                                  - 212. / 729 * e, t + 8. / 9 * h);
  const vector g = h * drift(c, X + 9017. / 3168 * a - 355. / 33 * b + 46732. / 5247 * d
                                  + 49. / 176 * e - 5103. / 18656 * f, t + h);
  to->X = X + 35. / 384 * a + 500. / 1113 * d + 125. / 192 * e - 2187. / 6784 * f + 11. / 84 * g;
  to->rate = drift(c, to->X, t + h), to->v = from->v;
  return size(71. / 57600 * a - 71. / 16695 * d + 71. / 1920 * e - 17253. / 339200 * f
              + 22. / 525 * g - h / 40 * to->rate) / TRACER_ERROR;
}

/* The columns of J, and the rows of its inverse. `map` holds x and then each of those columns. */
typedef struct { vector column[3], row[3]; } Frame;

INLINE Frame frame(const Cell *c, vector X)
{
  Frame J = {.column[2] = {0, 0, 1}};
  EACH(j, D) J.column[j] = polynomial(MAP - 1, c->map + COUNT(MAP) + j * COUNT(MAP - 1), X);
  EACH(j, 3) J.row[j] = cross(J.column[(j + 1) % 3], J.column[(j + 2) % 3]);
  const double determinant = dot(J.row[0], J.column[0]);
  EACH(j, 3) J.row[j] /= determinant;
  return J;
}

INLINE vector pulled_back(const Frame *J, vector v)
{
  return (vector){dot(J->row[0], v), dot(J->row[1], v), dot(J->row[2], v)};
}

/* The velocity at which drag would balance the other forces. */
INLINE vector terminal(const Cell *c, const Frame *J, vector X, vector v, double t)
{
  const Step *s = c->step;
  const vector w = drift(c, X, t), spin = load(s->centrifugal);
  const vector forces = load(s->gravity) - 2 * cross(load(s->spin), v)
                        - cross(spin, cross(spin, polynomial(MAP, c->map, X)));
  return w[0] * J->column[0] + w[1] * J->column[1] + w[2] * J->column[2] + s->response_time * forces;
}

/* An exponential rule of order 2: exact for a terminal velocity that is linear in time, however
 * short the response time. */
static double glide(const Cell *c, const Motion *from, double t, double h, Motion *to)
{
  const double z = h / c->step->response_time, first = -expm1(-z) / z;
  const double second = z < 1e-4 ? z / 6 : 0.5 - (1 - first) / z;
  const Frame J = frame(c, from->X);
  const vector aim = terminal(c, &J, from->X, from->v, t), slip = from->v - aim;
  const vector path = h * (aim + first * slip), X = from->X + pulled_back(&J, path);
  const vector v = aim + exp(-z) * slip;
  const Frame K = frame(c, X);
  const vector change = terminal(c, &K, X, v, t + h) - aim, better = path + h * second * change;
  to->X = from->X + (pulled_back(&J, better) + pulled_back(&K, better)) / 2;
  to->v = v + (1 - first) * change;
  to->rate = pulled_back(&K, to->v);
  return size(to->X - X) / INERTIAL_ERROR;
}

/* Bring a point back into its cell across the facets in `which`. */
INLINE vector clamped(vector X, int which)
{
  double weights[SIDES], sum = 0;
  EACH(f, SIDES) sum += weights[f] = which >> f & 1 ? fmax(height(f, X, 1), 0) : height(f, X, 1);
  EACH(j, D) X[j] = weights[j + 1] / sum;
  return X;
}

/* Follow a particle to the step's end, and return -1; or to a facet, and return its number. */
static int follow(const Cell *c, const Side *sides, Particle *p, double *longest, int *idle)
{
  const int inertial = c->step->response_time > 0;
  const double dt = c->step->dt;
  Motion now = {load(p->X), load(p->v)}, next;
  const Frame J = inertial ? frame(c, now.X) : (Frame){0};
  now.rate = inertial ? pulled_back(&J, now.v) : drift(c, now.X, p->time);
  int walls = 0, reached = -1; /* no flow crosses a wall, so a tracer slides along it */
  EACH(f, SIDES) walls |= (!inertial && (sides[f].cell == WALL || sides[f].cell == MIRROR)) << f;

  for (double limit = INFINITY; p->time < dt && reached < 0;) {
    if (++*idle > MOST_IDLE) { p->time = dt; break; }
    double h = fmin(fmin(dt - p->time, *longest), limit);
    int nearest = -1;
    EACH(f, SIDES) if (!(walls >> f & 1)) {
      const double gap = height(f, now.X, 1) + BEYOND, speed = -height(f, now.rate, 0);
      if (gap <= h * speed || gap <= 0) h = gap > 0 ? gap / speed : 0, nearest = f;
    }
    if (nearest >= 0 && h * size(now.rate) < SHORT && h < SHORT * dt) {
      now.X += h * now.rate, p->time += h, reached = nearest;
      break;
    }
    const double error = inertial ? glide(c, &now, p->time, h, &next)
                                  : trace(c, &now, p->time, h, &next);
    if (!(error < 0.01) || h == *longest) {
      const double factor = 0.9 * pow(error + 1e-9, inertial ? -0.5 : -0.2);
      *longest = h * fmin(fmax(factor, 0.1), 5);
    }
    if (!(error <= 1)) continue;
    limit = INFINITY;
    EACH(f, SIDES) if (!(walls >> f & 1) && height(f, next.X, 1) < -OVERSHOOT) {
      /* Where the parabola through both ends, with the first slope, meets the facet. */
      const double gap = height(f, now.X, 1) + BEYOND, slope = h * height(f, now.rate, 0);
      const double bend = height(f, next.X, 1) + BEYOND - gap - slope;
      const double root = sqrt(fmax(slope * slope - 4 * gap * bend, 0));
      const double share = slope < 0 ? 2 * gap / (root - slope) : (root + slope) / (-2 * bend);
      limit = fmin(limit, h * fmin(share, 1 - OVERSHOOT / 10));
    }
    if (limit < INFINITY) continue;
    if (size(next.X - now.X) > SHORT || h > SHORT * dt) *idle = 0;
    now = next, p->time = h == dt - p->time ? dt : p->time + h;
    if (walls) now.X = clamped(now.X, walls);
  }
  EACH(j, 3) p->X[j] = now.X[j], p->v[j] = now.v[j];
  return reached;
}

/* At a plane of symmetry, a particle that leaves gives way to its mirror image. */
static void reflect(const Cell *c, int f, Particle *p)
{
  const vector X = clamped(load(p->X), ~0), v = load(p->v);
  const Frame J = frame(c, X);
  const vector inward = f ? J.row[f - 1] : -(J.row[0] + J.row[1] + (D - 2.0) * J.row[2]);
  const vector after = v - 2 * fmin(dot(v, inward), 0) / dot(inward, inward) * inward;
  EACH(j, 3) p->X[j] = X[j], p->v[j] = after[j];
}

/* Move each particle until the step ends, it stops, or it reaches a cell of another rank. */
void move(const Step *step, const Side (*sides)[SIDES], const vector (*before)[COUNT(WIND)],
          const vector (*after)[COUNT(WIND)], const vector (*maps)[COUNT(MAP) + D * COUNT(MAP - 1)],
          const double (*volumes)[COUNT(VOLUME)], long count, Particle *particles)
{
  for (Particle *p = particles; p < particles + count; p++) {
    const double rank = p->rank;
    double longest = step->dt;
    for (int idle = 0; !p->stopped && p->rank == rank;) {
      const long n = p->cell;
      const Cell cell = {step, before[n], after[n], maps[n], volumes[n]};
      const int f = follow(&cell, sides[n], p, &longest, &idle);
      if (f < 0) break;
      const Side *side = &sides[n][f];
      if (side->cell == MIRROR) { reflect(&cell, f, p); continue; }
      const vector X = clamped(load(p->X), ~0);
      double weights[SIDES] = {0}, sum = 0;
      EACH(i, D) sum += weights[side->other[i]] = fmax(height(side->own[i], X, 1), 0);
      EACH(j, D) p->X[j] = weights[j + 1] / sum;
      if (side->cell >= 0) p->cell = side->cell, p->rank = side->rank;
      else p->stopped = 1;
      if (side->cell == OPENING) p->exit = step->start + p->time;
    }
  }
}
