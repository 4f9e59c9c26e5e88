"""Example 3 of Ye and Zhang, on the unit cube, and a smooth 3D flow that shows the rates.

A copy needs common.py and cases.py beside it.
"""

# # Convergence in 3D
#
# The paper's velocity is quadratic, so k = 2 reproduces it and only k = 1 shows a rate. The second
# flow, of Arnold, Beltrami and Childress, is not a polynomial.

# +
import common
import ufl
from ufl import cos, sin

arguments = common.parser(__doc__, degrees=True).parse_args()


def quadratic(coordinates):
    x, y, z = coordinates
    return ufl.as_vector([y**2, z**2, x**2]), y * z - 0.25


def smooth(coordinates):
    x, y, z = 2 * coordinates
    u = ufl.as_vector([sin(z) + cos(y), sin(x) + cos(z), sin(y) + cos(x)])
    return u, sin(x) * cos(y + z)


levels = arguments.levels or ([1, 2, 3, 4] if arguments.full else [1, 2, 3])
figure, axes = common.panels(2, 3, (12, 7.5))
studies = [("example3", quadratic, [1, 2]), ("example3_smooth", smooth, [1, 2, 3])]
for row_of_axes, (name, exact, degrees) in zip(axes.reshape(2, 3), studies, strict=True):
    rows = []
    for k in arguments.degree or degrees:
        rows += common.convergence_study(3, exact, k, levels)
    common.report(rows, arguments.output / f"{name}.csv")
    common.plot_convergence(row_of_axes, rows)
    row_of_axes[0].set_ylabel(f"{exact.__name__} flow")
common.save(figure, arguments.output / "example3.png")
# -
