"""Example 1 of Ye and Zhang: convergence on the unit square for k = 1 to 4.

A copy needs common.py and cases.py beside it.
"""

# # Convergence in 2D
#
# The velocity is the curl of a polynomial that vanishes twice on the boundary. UFL derives the
# force from it. The errors should fall as h^(k+1), h^k and h^k.

# +
import common
import ufl

arguments = common.parser(__doc__, degrees=True).parse_args()


def exact(coordinates):
    x, y = coordinates
    a, b = x - x**2, y - y**2
    u = ufl.as_vector([-(2 - 4 * y) * b * a**2, (2 - 4 * x) * a * b**2])
    return u, (2 - 4 * x) * a * (2 - 4 * y) * b


rows = []
for k in arguments.degree or [1, 2, 3, 4]:
    finest = (7 if k <= 2 else 6) if arguments.full else 5
    rows += common.convergence_study(2, exact, k, arguments.levels or range(3, finest + 1))
# -

# The rates are those of the paper's Table 1, but the errors are far smaller than it prints;
# docs/verification.md sets the two side by side.

# +
common.report(rows, arguments.output / "example1.csv")
figure, axes = common.panels(1, 3, (12, 4))
common.plot_convergence(axes, rows)
common.save(figure, arguments.output / "example1.png")
# -
