"""The names of a case's units, for its pictures. No number is converted."""

from collections.abc import Mapping

NAMES = "length", "time", "pressure"


def unit_of(quantity: str, names: Mapping[str, str], dim: int) -> str | None:
    """That of a function's name or a monitor's quantity, if the case names all that it takes."""
    area = "{length}" + "²" * (dim - 2)
    patterns = {
        **dict.fromkeys(("velocity", "u"), "{length}/{time}"),
        **dict.fromkeys(("pressure", "mean_pressure", "p", "state"), "{pressure}"),
        **dict.fromkeys(("wall_shear_stress", "TAWSS"), "{pressure}"),
        "flux": "{length}" + "²³"[dim - 2] + "/{time}",
        "force": "{pressure} " + area,
        "length": "{length}",
        "time": "{time}",
    }
    try:
        return patterns[quantity].format_map(names)
    except KeyError:
        return None
