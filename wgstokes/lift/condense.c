/* Solve for the weak gradient on curved cells, whose components share one scalar mass matrix. */

#pragma GCC optimize("O3") /* to vectorise loops of unknown length */

#include <math.h>

static inline void add_row(long size, double scale, const double *restrict x, double *restrict y)
{
  if (scale != 0)
    for (long i = 0; i < size; i++) y[i] += scale * x[i];
}

/* Overwrite x[modes][width] with mass^-1 x, by Cholesky. This destroys the mass matrix. */
void solve_mass(long cells, long modes, long width, double *mass, double *x)
{
  for (long c = 0; c < cells; c++, mass += modes * modes, x += modes * width) {
    for (long i = 0; i < modes; i++) {
      double *row = mass + i * modes;
      for (long j = 0; j <= i; j++) {
        for (long k = 0; k < j; k++) row[j] -= row[k] * mass[j * modes + k];
        row[j] = j < i ? row[j] / mass[j * modes + j] : sqrt(row[j]);
      }
      for (long j = 0; j < i; j++) add_row(width, -row[j], x + j * width, x + i * width);
      for (long k = 0; k < width; k++) x[i * width + k] /= row[i];
    }
    for (long i = modes - 1; i >= 0; i--) {
      for (long k = 0; k < width; k++) x[i * width + k] /= mass[i * modes + i];
      for (long j = 0; j < i; j++)
        add_row(width, -mass[i * modes + j], x + i * width, x + j * width);
    }
  }
}
