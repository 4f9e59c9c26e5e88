"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import re

import pytest
from helpers import ROOT, comm, examples_in

import wgstokes as wg
from wgstokes.physics.body_terms import TERMS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples_in(p)], ids=lambda page: page.stem)
@pytest.mark.long
def test_examples(page, folder, monkeypatch):
    if comm.rank == 0:
        (folder / "demos").symlink_to(ROOT / "demos")  # as at the root of a checkout
    comm.barrier()
    monkeypatch.chdir(folder)
    names = {}
    built_in = list(TERMS)
    try:
        exec(compile(examples_in(page), page.name, "exec"), names)
    finally:
        TERMS[:] = built_in
    if page.stem == "meshes":
        assert "cylinder" in names["channel"].physical_groups
    else:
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


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda d: d.stem)
def test_a_demo_is_in_the_gallery_and_says_what_it_needs(demo):
    assert f"<br>`{demo.name}" in (ROOT / "docs" / "gallery.md").read_text("utf-8")
    _, description, code = demo.read_text("utf-8").split('"""', 2)
    for file in [*demo.parent.glob("*.*"), *demo.parent.glob("meshes/*")]:
        if re.search(rf'(import|from) {file.stem}\b|(MESHES / |with_name\()"{file.name}"', code):
            assert file.name in description


@pytest.mark.parametrize(
    ("page", "mesh"), [("tutorial", "cylinder_channel"), ("tutorial_3d", "branching_vessel")]
)
def test_a_tutorial_names_the_boundaries_of_its_mesh(page, mesh):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8").split("\n## ")[1].split("```")[2]
    groups = wg.read_mesh(ROOT / "demos" / "meshes" / f"{mesh}.msh").physical_groups
    assert set(re.findall(r"`(\w+)`", text)) == set(groups) - {"fluid"}
