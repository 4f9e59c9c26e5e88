"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re

import pytest
from helpers import ROOT, comm, examples_in

import wgstokes as wg

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples_in(p)], ids=lambda page: page.stem)
def test_examples(page, folder, monkeypatch):
    if comm.rank == 0:
        (folder / "demos").symlink_to(ROOT / "demos")  # as at the root of a checkout
    comm.barrier()
    monkeypatch.chdir(folder)
    names = {}
    exec(compile(examples_in(page), page.name, "exec"), names)
    assert names["problem"].errors(0, 0).velocity_l2 > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_api_page_is_complete():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for name in dir(wg.NavierStokesProblem) if not name.startswith("_")]
    for name in [f"wg.{name}" for name in wg.__all__] + members + wg.forms.__all__:
        assert re.search(rf"`{name}\b", text), name
