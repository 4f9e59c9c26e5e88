"""On import, say if DOLFINx is missing or is a version that wgstokes does not support."""

import re
import warnings

_SUPPORTED = 0, 11
_NEED = "wgstokes needs DOLFINx {}.{}".format(*_SUPPORTED)
_FIX = "install that one, as with `conda install -c conda-forge fenics-dolfinx={}.{}`".format(
    *_SUPPORTED
)

try:
    import dolfinx
except ModuleNotFoundError as error:
    if error.name != "dolfinx":
        raise
    raise ImportError(f"{_NEED}, which is not installed; {_FIX}") from None

_found = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
if _found < _SUPPORTED:
    raise ImportError(f"{_NEED}, but this is {dolfinx.__version__}; {_FIX}")
if _found > _SUPPORTED:
    warnings.warn(
        f"{_NEED}, but this is {dolfinx.__version__}, on which it may fail; {_FIX}", stacklevel=2
    )
