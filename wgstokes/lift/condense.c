/* Eliminate the weak gradient from one cell after another.
 *
 * The lift is M g = L z, with z the cell's velocity and gaps. The tensor g has `modes` modes of
 * `parts` components, stored [mode][component], and all components share the scalar mass matrix.
 */

#include <math.h>
#include <string.h>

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

/* K = (M^-1 L)^T W (M^-1 L), for W the viscous form on tensors. K must start as zero. */
void condense(long cells, long modes, long parts, long size, double *mass, double *L,
              const double *W, double *K)
{
  const long rows = modes * parts;
  double stress[size];
  solve_mass(cells, modes, parts * size, mass, L);
  for (long c = 0; c < cells; c++, L += rows * size, W += rows * rows, K += size * size)
    for (long i = 0; i < rows; i++) {
      memset(stress, 0, sizeof stress);
      for (long j = 0; j < rows; j++) add_row(size, W[i * rows + j], L + j * size, stress);
      for (long j = 0; j < size; j++) add_row(size, L[i * size + j], stress, K + j * size);
    }
}
