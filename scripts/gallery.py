"""Run the demos as docs/gallery.md lists them, and keep their pictures: gallery.py [NAME...]."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parent.parent
WIDTH, COLOURS = 1000, 128  # few pixels and a palette keep the repository small

page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
for name, flags in re.findall(r"<br>`demo_(\w+)\.py(.*?)`", page):
    if sys.argv[1:] and name not in sys.argv[1:]:
        continue
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, f"demos/demo_{name}.py", *flags.split(), "--output", folder]
        subprocess.run(command, cwd=ROOT, check=True)
        (path,) = Path(folder).glob("*.png")
        picture = Image.open(path).convert("RGB")
    picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    picture = picture.quantize(
        COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE
    )
    picture.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)
