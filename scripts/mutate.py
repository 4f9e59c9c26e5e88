"""Put one plausible fault at a time into a copy of the package, and list those that no test finds.

The faults are in mutations.toml. Each names the tests most likely to find it, which run first.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPIED = ("wgstokes", "tests", "demos", "docs", "scripts", "README.md", "pyproject.toml")
LONGEST = 3600  # seconds, after which a fault counts as found by a hang


def mutations() -> list[dict[str, str]]:
    """Each has a `file` of the package, the `old` and the `new` text, and its likely `tests`."""
    table = tomllib.loads(Path(__file__).with_name("mutations.toml").read_text("utf-8"))
    keys = "file", "old", "new", "tests"
    return [dict(zip(keys, row, strict=True)) for row in table["mutations"]]


def mutated(mutation: dict[str, str]) -> str:
    """The text of its file."""
    text = (ROOT / "wgstokes" / mutation["file"]).read_text("utf-8")
    if text.count(mutation["old"]) != 1:
        raise ValueError(f"{mutation['file']} must hold {mutation['old']!r} exactly once")
    return text.replace(mutation["old"], mutation["new"])


def is_found(folder: Path, selection: list[str]) -> bool:
    """Whether any of some tests fails in a copy."""
    command = [sys.executable, "-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", *selection]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    try:
        run = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, timeout=LONGEST
        )
    except subprocess.TimeoutExpired:
        return True
    if run.returncode > 1:  # pytest could not run them
        raise RuntimeError(run.stdout.decode() + run.stderr.decode())
    return run.returncode != 0


def survives(mutation: dict[str, str], likely_only: bool) -> bool:
    """Try one, and say how it went."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for item in COPIED:
            copy = shutil.copytree if (ROOT / item).is_dir() else shutil.copy
            copy(ROOT / item, folder / item)
        (folder / "wgstokes" / mutation["file"]).write_text(mutated(mutation), "utf-8")
        likely = [f"tests/{path}" for path in mutation["tests"].split()]
        # The project's own tests install it, and check that the mutations still apply.
        selections = [likely] if likely_only else [likely, ["--ignore=tests/project"]]
        found = any(is_found(folder, selection) for selection in selections)
    verdict = "found   " if found else "SURVIVED"
    print(f"{verdict} {mutation['file']}: {mutation['old']} -> {mutation['new']}", flush=True)
    return not found


def main() -> int:
    """The exit status is 1 if any survives."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="try only those whose file or text holds one")
    parser.add_argument("--likely-only", action="store_true", help="run no other tests")
    parser.add_argument("--jobs", type=int, default=2, help="how many to try side by side")
    arguments = parser.parse_args()
    words = arguments.words or [""]
    chosen = [m for m in mutations() if any(word in m["file"] + m["old"] for word in words)]
    with ThreadPoolExecutor(arguments.jobs) as pool:
        survivors = sum(pool.map(lambda one: survives(one, arguments.likely_only), chosen))
    print(f"{survivors} of {len(chosen)} survived")
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main())
