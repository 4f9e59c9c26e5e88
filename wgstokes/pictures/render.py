"""Render a coloured surface through PyVista: render.py SURFACE.npz IMAGE.npy.

It runs as a script in a process of its own, since VTK aborts where it finds no OpenGL.
"""

import sys

import numpy as np


def render(
    corners: np.ndarray, colours: np.ndarray, extent: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """The view down the z axis of triangles (n, 3, 3) with colours (n, 3, 3), as RGB rows."""
    import pyvista

    surface = pyvista.PolyData.from_regular_faces(
        corners.reshape(-1, 3), np.arange(len(corners) * 3).reshape(-1, 3)
    )
    surface["colours"] = colours.reshape(-1, 3)
    plotter = pyvista.Plotter(off_screen=True, window_size=size.tolist())
    plotter.add_mesh(surface, scalars="colours", rgb=True, ambient=0.35, diffuse=0.7)
    plotter.background_color = "white"
    plotter.enable_parallel_projection()
    centre = extent.reshape(2, 2).mean(axis=1)
    width = extent[1] - extent[0]
    top = corners[:, :, 2].max()
    plotter.camera_position = [(*centre, top + width), (*centre, top), (0, 1, 0)]
    plotter.camera.parallel_scale = (extent[3] - extent[2]) / 2
    plotter.reset_camera_clipping_range()
    return np.asarray(plotter.screenshot(return_img=True))[::-1, :, :3]


if __name__ == "__main__":
    np.save(sys.argv[2], render(**np.load(sys.argv[1])))
