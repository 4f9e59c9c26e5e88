"""Compile C for this processor, and keep the result between runs."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).parent.parent


class Library:
    """A compiled source file whose functions take only arrays, integers and null pointers."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def call(self, name: str, *arguments: np.ndarray | int | None) -> None:
        """Call a function. Integers arrive as `long`, arrays as pointers to their data."""
        getattr(self._library, name)(*map(_to_c, arguments))

    def bind(self, name: str, *first: np.ndarray | int | None) -> Callable[..., None]:
        """A function with its first arguments fixed, and converted once."""
        function = getattr(self._library, name)
        converted = tuple(map(_to_c, first))

        def call(*arguments: np.ndarray | int | None, _keep_alive: tuple = first) -> None:
            function(*converted, *map(_to_c, arguments))

        return call


def _to_c(argument: np.ndarray | int | None) -> object:
    if argument is None:
        return ctypes.c_void_p()
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("compiled kernels need C-contiguous arrays")
        try:  # three times as quick as NumPy's own way, which alone takes empty or read-only arrays
            return ctypes.byref(ctypes.c_char.from_buffer(argument))
        except (TypeError, ValueError):
            return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_long(int(argument))  # it may be one of NumPy's booleans


@functools.cache
def load_kernels(name: str, **macros: int) -> Library:
    """Those of one of the package's C files, such as "lift/nodal.c". This is not collective."""
    flags = ["-ffp-contract=fast", *(f"-D{macro}={value}" for macro, value in macros.items())]
    return build(_with_includes(name), lambda: _text(name), flags)


def _text(name: str) -> str:
    return (_PACKAGE / name).read_text("utf-8")


def _with_includes(name: str) -> str:
    """A file's text, and that of all the package's files that it includes."""
    return _text(name) + "".join(map(_with_includes, re.findall('#include "(.*)"', _text(name))))


def build(identity: str, source: Callable[[], str], flags: Sequence[str] = ()) -> Library:
    """Load a library from the cache, compiling it first if it is not there.

    This is not collective. Processes that start together wait for the first, and a library
    appears under its name only once it is whole.

    Args:
        identity: Text that changes whenever the source does.
        source: Returns the C source; called only if the cache lacks the library.
        flags: Further compiler flags.
    """
    tuning = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, "-O2", tuning, "-fno-math-errno", "-fPIC", "-shared", *flags]
    key = hashlib.sha256(repr((identity, command, _processor())).encode()).hexdigest()[:32]
    path = _cache_directory() / f"{key}.so"
    if not _is_whole(path):
        with open(path.with_suffix(".lock"), "w") as lock:
            with suppress(OSError):  # Without file locks the work is repeated, but stays safe.
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not _is_whole(path):
                _compile([*command, f"-I{_PACKAGE}"], source(), path)
    return Library(path)


def _is_whole(path: Path) -> bool:
    """Whether a library ends with its checksum. Loading one that is cut off could crash."""
    content = path.read_bytes() if path.exists() else b""
    size = hashlib.sha256().digest_size
    return hashlib.sha256(content[:-size]).digest() == content[-size:]


def _compile(command: list[str], source: str, target: Path) -> None:
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        c_file, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        c_file.write_text(source, encoding="utf-8")
        try:
            subprocess.run(
                [*command, c_file, "-o", library, "-lm"], check=True, capture_output=True, text=True
            )
        except (OSError, subprocess.CalledProcessError) as error:
            raise RuntimeError(
                f"could not compile a kernel with {command[0]!r}; install gcc or clang, or name "
                f"one in the variable CC\n{getattr(error, 'stderr', error)}"
            ) from error
        content = library.read_bytes()
        library.write_bytes(content + hashlib.sha256(content).digest())
        library.replace(target)


def _cache_directory() -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "wgstokes")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def vector_lanes() -> int:
    """The number of doubles in this processor's widest register, or else WGSTOKES_LANES."""
    features = _processor().split()
    widest = 8 if "avx512f" in features else 4 if "avx" in features else 2
    lanes = os.environ.get("WGSTOKES_LANES") or str(widest)
    if lanes not in ("2", "4", "8"):
        raise ValueError(f"WGSTOKES_LANES must be 2, 4 or 8, not {lanes!r}")
    return int(lanes)


@functools.cache
def _processor() -> str:
    """The instruction set, so that unlike nodes can share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.platform()
