"""The pictures that sum up a study."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from wgstokes.command.monitors import HistoryFile
from wgstokes.pictures.plot import plot, save

_PANEL = 6.0, 3.6  # its width and height, in inches
_LONGEST_LEGEND = 12


def draw_fields(functions: Sequence[fem.Function], path: Path) -> None:
    """One panel for each function. Collective."""
    figure, axes = _panels(len(functions))
    for function, ax in zip(functions, axes, strict=True):
        plot(function, ax=ax)
    save(functions[0].function_space.mesh.comm, figure, path)


def draw_history(comm: MPI.Comm, history: HistoryFile, path: Path) -> None:
    """One panel for each quantity, against time. Collective."""
    t, *columns = np.transpose(history.rows)
    monitors = history.monitors
    quantities = dict.fromkeys(monitors.quantities)
    figure, axes = _panels(len(quantities))
    panels = dict(zip(quantities, axes, strict=True))
    for column, heading, quantity in zip(
        columns, monitors.headings, monitors.quantities, strict=True
    ):
        panels[quantity].plot(t, column, label=heading)
    for quantity, ax in panels.items():
        ax.set_xlabel("t")
        ax.set_title(quantity, parse_math=False)
        if len(ax.lines) <= _LONGEST_LEGEND:
            for label in ax.legend(fontsize="x-small", loc="upper right").get_texts():
                label.set_parse_math(False)
    save(comm, figure, path)


def _panels(count: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    rows = math.ceil(count / 2)
    figure = Figure(figsize=(2 * _PANEL[0], rows * _PANEL[1]), layout="constrained")
    return figure, [figure.add_subplot(rows, 2, number + 1) for number in range(count)]
