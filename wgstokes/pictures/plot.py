"""Draw a function with matplotlib, without a screen."""

import io
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from wgstokes.geometry.cloud import Cloud, cloud_of
from wgstokes.geometry.expressions import as_function
from wgstokes.pictures import views
from wgstokes.pictures.samples import Samples
from wgstokes.support.arguments import as_points, real_number
from wgstokes.support.files import save_figure
from wgstokes.support.parallel import gathered, largest, shared_errors, total

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 8.0
_MOST_STRETCH = 12  # a mesh that is longer than this, over its height, is drawn out of proportion
_INK = 2e4  # the area of all particles' dots together, in square points
_MOST_DOTS = 200_000  # of more particles, only every second, third and so on is drawn
_SIGNED = 0.2  # a scalar gets two colours if it reaches this share of its size on both sides


def plot(
    function: object,
    path: str | PathLike[str] | None = None,
    *,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    streamlines: bool | fem.Function = True,
    normal: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    ax: "Axes | None" = None,
    unit: str | None = None,
    mirror: bool = False,
) -> "Figure":
    """Draw a scalar, or the magnitude of anything else, at its full degree.

    A 3D mesh is sliced, and a field on a wall is shown on that wall. Every rank gets the figure.

    Args:
        function: Any function or UFL expression on triangles or tetrahedra, or on their boundary;
            or `Particles`, which are coloured by their number.
        path: A file to save it in, such as a `.png` or `.pdf`.
        title: By default, the function's name.
        limits, cmap: The range of the colours, and the name of matplotlib's map for them.
        streamlines: In 2D, whether to add those of a vector; or the velocity to take them from.
        normal, origin: The plane of a slice. For a wall, `normal` points to the viewer.
        ax: The axes to draw in, for a figure with several panels.
        unit: The label of the colours.
        mirror: Whether to add a 2D field's mirror image in x[0] = 0, as for a body of revolution.
    """
    content = cloud_of(function) or as_function(function)
    mesh = content.mesh if isinstance(content, Cloud) else content.function_space.mesh
    comm = mesh.comm
    with shared_errors(comm):
        _check_matplotlib(path)
    normal, origin = (
        None if value is None else as_points(name, value, 3).reshape(3)
        for name, value in [("normal", normal), ("origin", origin)]
    )
    if normal is not None and not normal.any():
        raise ValueError("normal must not be zero")
    if mirror and (isinstance(content, Cloud) or {mesh.topology.dim, mesh.geometry.dim} != {2}):
        raise ValueError("only a field on a 2D mesh can be mirrored; leave mirror out")
    if isinstance(content, Cloud):
        name = "particles"
        ax, colours = _draw_particles(ax, content, limits, cmap, normal)
    else:
        name = content.name.replace("_", " ")
        ax, colours = _draw_function(
            ax, content, limits, cmap, (normal, origin), streamlines, mirror
        )
    ax.set_title(name if title is None else title, parse_math=title is not None)
    ax.ticklabel_format(scilimits=(-3, 5))  # or the labels of a tiny domain overlap
    figure = ax.get_figure(root=True)
    bar = figure.colorbar(colours, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    if unit is not None:
        bar.set_label(unit, parse_math=False)
    if path is not None:
        save_figure(comm, figure, Path(path))
    return figure


def _draw_function(
    ax: "Axes | None",
    function: fem.Function,
    limits: tuple[float, float] | None,
    cmap: str | None,
    plane: tuple[np.ndarray | None, np.ndarray | None],
    streamlines: bool | fem.Function,
    mirror: bool,
) -> tuple["Axes", Any]:
    comm = function.function_space.mesh.comm
    normal, origin = plane
    samples = Samples(function)
    scalar = not function.ufl_shape
    flat = function.function_space.mesh.geometry.dim < 3

    def size(values: np.ndarray) -> np.ndarray:
        return values[..., 0] if scalar else np.linalg.norm(values, axis=-1)

    if samples.dim == 1:
        pieces = np.concatenate(comm.allgather(samples.pieces()))
        values = size(pieces[:, :, 3:]).mean(axis=1)
        colours = _colours(values, limits, cmap)
        ax = _draw_lines(ax, pieces[:, :, :2], values, colours)
    else:
        view = (
            views.plane(samples, mirror)
            if flat
            else views.wall(samples, normal)
            if samples.dim == 2
            else views.cut(samples, normal, origin)
        )
        seen = size(view.values)
        if view.pieces is not None:  # the far side counts too
            hidden = size(view.pieces[:, :, 3:])
            seen = np.append(seen, [largest(comm, hidden), -largest(comm, -hidden)])
        colours = _colours(seen, limits, cmap)
        image = views.through_pyvista(samples, view, lambda v: _rgba(colours, size(v))[..., :3])
        ax = _draw_view(
            ax, view, _shaded(view, _rgba(colours, size(view.values))) if image is None else image
        )
        if flat and isinstance(streamlines, fem.Function):
            _draw_streamlines(ax, views.plane(Samples(streamlines), mirror), mirror)
        elif flat and streamlines and function.ufl_shape in [(2,), (2 + mirror,)]:
            _draw_streamlines(ax, view, mirror)
    return ax, colours


def _draw_particles(
    ax: "Axes | None",
    cloud: Cloud,
    limits: tuple[float, float] | None,
    cmap: str | None,
    normal: np.ndarray | None,
) -> tuple["Axes", Any]:
    """Dots on the mesh's shadow."""
    view, axes = views.shadow(
        Samples(fem.Function(fem.functionspace(cloud.mesh, ("DG", 0)))), normal
    )
    comm = cloud.mesh.comm
    shown = cloud.numbers % (1 + total(comm, len(cloud.numbers)) // _MOST_DOTS) == 0
    x, numbers = (gathered(comm, values[shown]) for values in (cloud.positions, cloud.numbers))
    colours = _colours(numbers, limits, cmap)
    order = np.argsort(numbers)
    ax = _draw_view(ax, view, _shaded(view, _rgba(colours, view.values[:, :, 0])))
    dots = axes[:, : x.shape[1]] @ x[order].T
    ax.scatter(*dots, np.clip(_INK / len(x), 0.3, 20), _rgba(colours, numbers[order]), linewidths=0)
    return ax, colours


def _check_matplotlib(path: str | PathLike[str] | None) -> None:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError("plot needs matplotlib; install it: pip install matplotlib") from None
    if path and Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw to {path}; end its name in .png, .pdf or .svg")


def _colours(values: np.ndarray, limits: tuple[float, float] | None, cmap: str | None) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    low, high = (real_number("limits", v) for v in limits or (np.nanmin(values), np.nanmax(values)))
    if low > high:
        raise ValueError(f"limits must rise, but are {low:g} and {high:g}")
    reach = max(-low, high)
    signed = min(-low, high) > _SIGNED * reach
    if signed and not limits:
        low = -reach
        high = reach
    if high - low <= 1e-12 * reach:  # a constant, whose round-off is no picture
        low = low - (reach or 1) / 10
        high = high + (reach or 1) / 10
    return ScalarMappable(Normalize(low, high), cmap or ("RdBu_r" if signed else "viridis"))


def _rgba(colours: Any, values: np.ndarray) -> np.ndarray:
    return colours.cmap(colours.norm(np.ma.masked_invalid(values)))


def _shaded(view: views.View, image: np.ndarray) -> np.ndarray:
    if view.light is not None:
        image[:, :, :3] *= np.nan_to_num(view.light).clip(0, 1)[:, :, None]
    if view.outline is not None:
        image[view.outline & (image[:, :, 3] == 0)] = 0.88, 0.88, 0.88, 1
    return image


def _axes(ax: "Axes | None", extent: tuple[float, ...]) -> "Axes":
    from matplotlib.figure import Figure

    stretch = (extent[1] - extent[0]) / max(extent[3] - extent[2], np.finfo(float).tiny ** 0.5)
    if ax is None:
        height = np.clip(0.8 * _WIDTH / stretch, 1.2, 5)
        figure = Figure(
            (np.clip(height * stretch + 2, 3.5, _WIDTH), height + 1), layout="constrained"
        )
        # Notebooks show a bare figure only if pyplot has been imported.
        figure._repr_png_ = lambda: (figure.savefig(out := io.BytesIO()), out.getvalue())[1]
        ax = figure.subplots()
    ax.set_aspect("equal" if 1 / _MOST_STRETCH < stretch < _MOST_STRETCH else "auto")
    return ax


def _draw_view(ax: "Axes | None", view: views.View, image: np.ndarray) -> "Axes":
    ax = _axes(ax, view.raster.extent)
    ax.imshow(image, origin="lower", extent=view.raster.extent, aspect=ax.get_aspect())
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if view.light is not None:
        ax.set_axis_off()
    return ax


def _draw_lines(ax: "Axes | None", ends: np.ndarray, values: np.ndarray, colours: Any) -> "Axes":
    from matplotlib.collections import LineCollection

    left, bottom = ends.min(axis=(0, 1))
    right, top = ends.max(axis=(0, 1))
    ax = _axes(ax, (left, right, bottom, top))
    ax.add_collection(
        LineCollection(ends, colors=_rgba(colours, values), linewidths=5, capstyle="round")
    )
    ax.autoscale()
    ax.set(xlabel="x", ylabel="y")
    return ax


def _draw_streamlines(ax: "Axes", view: views.View, may_swirl: bool) -> None:
    if view.values.shape[2] not in (2, 2 + may_swirl):
        raise ValueError("streamlines need a velocity with 2 components")
    velocity = view.values[:, :, :2]
    if (speed := np.nanmax(np.abs(velocity))) > 0:
        left, right, bottom, top = view.raster.extent
        raster = view.raster
        u, v = np.ma.masked_invalid(velocity / speed).transpose(2, 0, 1)
        density = 0.9 * (len(raster.x) / len(raster.y)) ** np.array([0.2, -0.4])
        style = {"color": "white", "linewidth": 0.6, "arrowsize": 0.6}
        x, y = (np.linspace(a[0], a[-1], len(a)) for a in (raster.x, raster.y))
        ax.streamplot(x, y, u, v, density=tuple(density), **style)
        ax.set(xlim=(left, right), ylim=(bottom, top))
