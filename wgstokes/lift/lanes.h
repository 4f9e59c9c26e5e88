/* Vectors of LANES reals. Every kernel gives each lane a task of its own. */

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define EACH(i, n) UNROLL FOR(i, n)

#if SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef real lanes __attribute__((vector_size(sizeof(real) * LANES), aligned(sizeof(real))));
typedef int indices[LANES];

/* The vector of f(0), f(1), ... Unlike a loop over lanes, it stays in registers. */
#if LANES == 2
#define ACROSS(f) ((lanes){f(0), f(1)})
#elif LANES == 4
#define ACROSS(f) ((lanes){f(0), f(1), f(2), f(3)})
#elif LANES == 8
#define ACROSS(f) ((lanes){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)})
#else
#define ACROSS(f) ((lanes){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), \
                           f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)})
#endif

INLINE lanes gather(const real *x, const indices at, int offset)
{
#define GATHERED(l) x[at[l] + (long)offset]
  return ACROSS(GATHERED);
}

INLINE void scatter(lanes value, real *y, const indices at, int offset)
{
  EACH(l, LANES) y[at[l] + (long)offset] += value[l];
}

