"""The pictures that sum up a study."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from wgstokes import plot
from wgstokes.command.monitors import HistoryFile
from wgstokes.command.units import unit_of
from wgstokes.support.files import save_figure

_PANEL = 6.0, 3.6  # its width and height, in inches
_LONGEST_LEGEND = 12


def draw_fields(
    functions: Sequence[fem.Function], path: Path, units: Mapping[str, str], t: float | None
) -> None:
    """One panel for each function. Collective."""
    figure, axes = _panels(len(functions))
    dim = functions[0].function_space.mesh.geometry.dim
    if t is not None:
        figure.suptitle(f"t = {t:.6g} {units.get('time', '')}".strip(), parse_math=False)
    for function, ax in zip(functions, axes, strict=True):
        plot(function, ax=ax, unit=unit_of(function.name, units, dim))
        ax.set_axis_on()  # its ticks are the picture's scale
        ax.set_xlabel(_labelled(ax.get_xlabel(), units.get("length")), parse_math=False)
        ax.set_ylabel(_labelled(ax.get_ylabel(), units.get("length")), parse_math=False)
    save_figure(functions[0].function_space.mesh.comm, figure, path)


def draw_history(
    comm: MPI.Comm, history: HistoryFile, path: Path, units: Mapping[str, str]
) -> None:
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
        ax.set_xlabel(_labelled("t", units.get("time")), parse_math=False)
        ax.set_title(_labelled(quantity, unit_of(quantity, units, monitors.dim)), parse_math=False)
        if len(ax.lines) <= _LONGEST_LEGEND:
            for label in ax.legend(fontsize="x-small", loc="upper right").get_texts():
                label.set_parse_math(False)
    save_figure(comm, figure, path)


def _labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})".strip() if unit else name


def _panels(count: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    rows = math.ceil(count / 2)
    figure = Figure(figsize=(2 * _PANEL[0], rows * _PANEL[1]), layout="constrained")
    return figure, [figure.add_subplot(rows, 2, number + 1) for number in range(count)]
