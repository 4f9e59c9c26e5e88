"""Build the manual as a site, with Sphinx and MyST: manual.py [FOLDER], by default build/manual."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import main as sphinx

ROOT = Path(__file__).resolve().parent.parent
FOR_DEVELOPERS = ["code", "algorithms", "formats"]
SETTINGS = {
    "project": "wgstokes",
    "html_title": "wgstokes",
    "html_theme": "furo",
    "html_show_copyright": False,
    "extensions": ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"],
    "myst_enable_extensions": ["dollarmath"],
    "myst_heading_anchors": 3,
    "autodoc_typehints": "none",
    "autodoc_member_order": "bysource",
    "napoleon_use_ivar": True,
    "default_role": "literal",
}
REFERENCE = """\
Reference
=========

.. automodule:: wgstokes
   :members:
   :imported-members:
   :inherited-members: tuple, BaseException

.. automodule:: wgstokes.forms
   :members:
"""
# In reStructuredText, |u| is a substitution.
NORMS = """
def setup(app):
    def escape(app, what, name, obj, options, lines):
        lines[:] = [line.replace("|", r"\\|") for line in lines]

    app.connect("autodoc-process-docstring", escape)
"""


def demo_page(demo: Path) -> str:
    """A demo's text and code in turn, with its picture after the first text."""
    _, summary, script = demo.read_text("utf-8").split('"""', 2)
    blocks = []
    for number, part in enumerate(re.split(r"^# [+-]\n", script, flags=re.M)):
        if number % 2:
            blocks.append(f"```python\n{part.strip()}\n```")
        elif part.strip():
            blocks.append(re.sub(r"^# ?", "", part.strip(), flags=re.M))
    if not blocks[0].startswith("# "):
        raise ValueError(f"{demo.name} must begin with a title, as '# # Title'")
    name = demo.stem.removeprefix("demo_")
    picture = f"![{' '.join(summary.splitlines()[0].split())}](../docs/images/{name}.png)"
    blocks.insert(1, f"{picture}\n\nThis is `demos/{demo.name}`.")
    return "\n\n".join(blocks) + "\n"


def contents(caption: str, pages: list[str]) -> str:
    """A part of the side bar."""
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"


def gather(source: Path) -> None:
    """Lay the pages out as the repository has them, so that their links hold."""
    for folder in ("docs", "demos", "wgstokes"):
        shutil.copytree(ROOT / folder, source / folder)
    demos = sorted((ROOT / "demos").glob("demo_*.py"))
    for demo in demos:
        (source / "demos" / f"{demo.stem}.md").write_text(demo_page(demo), "utf-8")
    gallery = source / "docs" / "gallery.md"
    linked = re.sub(
        r"<br>(`(demo_\w+).*?`)", r"<br>[\1](../demos/\2.md)", gallery.read_text("utf-8")
    )
    gallery.write_text(linked, "utf-8")

    readme = (ROOT / "README.md").read_text("utf-8")
    listed = re.findall(r"\(docs/(\w+)\.md\)", readme.partition("## Manual")[2])
    pages = [f"docs/{page}" for page in listed if page not in FOR_DEVELOPERS]
    readme += contents("Manual", [*pages, "reference"])
    readme += contents("Demos", [f"demos/{demo.stem}" for demo in demos])
    readme += contents("For developers", [f"docs/{page}" for page in FOR_DEVELOPERS])
    (source / "index.md").write_text(readme, "utf-8")
    (source / "reference.rst").write_text(REFERENCE, "utf-8")
    settings = SETTINGS | {"exclude_patterns": ["demos/*/*.md"]}
    lines = "".join(f"{name} = {value!r}\n" for name, value in settings.items())
    (source / "conf.py").write_text(lines + NORMS, "utf-8")


target = sys.argv[1] if sys.argv[1:] else str(ROOT / "build" / "manual")
with tempfile.TemporaryDirectory() as temporary:
    gather(Path(temporary))
    caches = str(Path(temporary, ".doctrees"))
    sys.exit(sphinx(["--quiet", "--fail-on-warning", "--doctree-dir", caches, temporary, target]))
