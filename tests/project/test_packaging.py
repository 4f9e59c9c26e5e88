"""Installs outside the checkout, where DOLFINx is reachable only through PYTHONPATH."""

import json
import os
import re
import shlex
import shutil
import site
import stat
import sys
from pathlib import Path

import pytest
from helpers import ROOT, examples_in, run

pytestmark = pytest.mark.serial

# What an installation must bring for itself.
OURS = ("wgstokes", "h5py", "pyfive", "threadpoolctl", "tqdm", "pip")
PROJECT = (
    "pyproject.toml",
    "README.md",
    "LICENSE",
    "Makefile",
    "environment.yml",
    "scripts",
    "wgstokes",
    "demos",
)


def copy(names, target):
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, target / name)
        else:
            shutil.copy(ROOT / name, target)
    return target


@pytest.fixture
def machine(tmp_path):
    """Environment variables whose python3 is a new one, which finds DOLFINx as the image does."""
    libraries = tmp_path / "libraries"
    libraries.mkdir()
    for folder in {*site.getsitepackages(), *(p for p in sys.path if p.endswith("-packages"))}:
        for entry in Path(folder).glob("*"):
            if not entry.name.startswith(OURS) and not (libraries / entry.name).exists():
                (libraries / entry.name).symlink_to(entry)
    run(sys.executable, "-m", "venv", tmp_path / "python")
    path = [tmp_path / "python" / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    variables = {
        "PATH": path,
        "PYTHONPATH": [libraries],
        "LD_LIBRARY_PATH": [Path(sys.prefix, "lib")],
    }
    for name in ("PYTHONPATH", "LD_LIBRARY_PATH"):
        variables[name] += filter(None, [os.environ.get(name)])
    return {name: os.pathsep.join(map(str, parts)) for name, parts in variables.items()}


def assert_solved_the_cylinder(text, results):
    """The drag is that of a separate implementation, on a mesh with a polygon for the circle."""
    values = {line.split("  ")[0]: line.split()[-1] for line in text.splitlines() if "  " in line}
    assert "on 2 ranks" in text and int(values["iterations"]) < 60
    assert float(values["drag"]) == pytest.approx(6.215e-3, rel=0.02)
    assert float(values["‖div u‖"]) < 1e-9
    assert (results / "cylinder.png").is_file() and (results / "cylinder.bp").is_dir()


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_readme_example_runs_once_installed(source, machine, tmp_path):
    project, pip = copy(PROJECT, tmp_path / "project"), ("python3", "-m", "pip")
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, project, env=machine)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.org")
        for command in ("init", "add .", "commit --no-verify -m test"):
            run(*git, *command.split(), cwd=project)
        requirement = f"git+{project.as_uri()}"
    run(*pip, "install", requirement, env=machine, cwd=tmp_path)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    script = examples_in(ROOT / "README.md") + "print(wg.__file__)"
    package = Path(run("python3", "-c", script, env=machine, cwd=tmp_path).stdout.splitlines()[-1])
    assert package.is_relative_to(tmp_path / "python") and package.with_name("py.typed").exists()
    assert (tmp_path / "vessel.bp").is_dir()


def test_the_steps_of_the_dockerfile(machine, tmp_path):
    lines = (ROOT / "Dockerfile").read_text().replace("\\\n", "").splitlines()
    workdir, output = tmp_path / "image", ""
    for step, rest in (line.split(" ", 1) for line in lines if line[:1].isalpha()):
        if step == "COPY":
            copy(rest.split()[:-1], workdir)
        elif step == "ENV":
            machine |= dict(pair.replace("/tmp", str(tmp_path)).split("=") for pair in rest.split())
        elif step in ("RUN", "CMD"):
            command = rest if step == "RUN" else shlex.join(json.loads(rest))
            output = run("sh", "-c", command, env=machine, cwd=workdir).stdout
        else:
            assert step in ("FROM", "WORKDIR")
    assert_solved_the_cylinder(output, workdir / "results")
    for folder in (workdir, workdir / "results", workdir / "demos"):
        assert folder.stat().st_mode & stat.S_IWOTH
    assert list((tmp_path / "python").glob("lib/*/site-packages/h5py"))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("import dolfinx; dolfinx.__version__ = '0.10.0'", "ImportError: .* 0.11, but .* 0.10.0"),
        ("import dolfinx; dolfinx.__version__ = '0.12.0.dev0'", "Warning: .* 0.11, but .* 0.12.0"),
        ("sys.modules['dolfinx'] = None", "ImportError: .* 0.11, which is not installed"),
    ],
    ids=["older", "newer", "none"],
)
def test_another_dolfinx_is_named(change, complaint):
    script = f"import sys; from mpi4py import MPI; {change}; import wgstokes"
    assert re.search(complaint, run(sys.executable, "-c", script, check=False).stderr)


@pytest.mark.slow
def test_make_demo_uses_a_dolfinx_that_is_there(machine, tmp_path):
    project = copy(PROJECT, tmp_path / "project")
    text = run(
        "make", "demo", "PYTHON=python3", "STACK=", "VENV=.venv", env=machine, cwd=project
    ).stdout
    assert_solved_the_cylinder(text, project / "results")
    assert not list(project.glob(".venv/lib/*/site-packages/*dolfinx_solver*"))


@pytest.mark.parametrize(
    ("tools", "missing"), [([], "no C compiler"), (["cc"], "no Python 3.12|install DOLFINx")]
)
def test_the_set_up_says_what_is_missing(tools, missing, tmp_path):
    project = copy(["scripts"], tmp_path / "project")
    for tool in ("sh", "dirname", "uname", "ls", *tools):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    bare = {"PATH": str(tmp_path), "PYENV_ROOT": str(tmp_path), "PYTHON": "", "CC": ""}
    bare |= dict.fromkeys(("STACK", "VENV", "MAMBA_EXE", "CONDA_EXE"), "")
    process = run("sh", "scripts/setup.sh", "demos", env=bare, cwd=project, check=False)
    assert process.returncode == 1 and re.search(missing, process.stderr)
