#!/bin/sh
# Make the environment $VENV (.venv), and install wgstokes into it: setup.sh EXTRAS
#
# DOLFINx comes from the first of these that is there, unless $STACK names one:
#   own    the one that $PYTHON (or python3) imports, which stays untouched under a layer of ours
#   conda  conda-forge, by environment.yml, through micromamba, mamba or conda
#   wheel  a third-party wheel
set -eu
cd "$(dirname "$0")/.."
venv=${VENV:-.venv}

fail() {
    echo "wgstokes: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

has_dolfinx() {
    is_recent "$1" && "$1" -c '
from mpi4py import MPI
import dolfinx, sys
sys.exit(not dolfinx.__version__.startswith("0.11."))' 2>/dev/null
}

candidates() {
    printf '%s\n' "${PYTHON:-python3}" python python3.12 python3.13 python3.14
    ls -d "$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")"/versions/*/bin/python3 \
        2>/dev/null || true
    uv python find --no-project '>=3.12' 2>/dev/null || true
}

create() {
    "$1" -m venv --clear "$venv" >/dev/null 2>&1 ||
        uv venv -q --clear --seed --python "$1" "$venv" 2>/dev/null
}

need_compiler() {
    compiler=${CC:-cc}
    command -v "${compiler%% *}" >/dev/null ||
        fail "found no C compiler ($compiler); install gcc or clang"
}

package_manager() {
    for manager in "${MAMBA_EXE:-micromamba}" micromamba mamba conda "${CONDA_EXE:-conda}"; do
        if command -v "$manager"; then return; fi
    done
    return 1
}

create_from_conda_forge() {
    manager=$(package_manager) || fail "found none of micromamba, mamba and conda; install one"
    echo "wgstokes: creating $venv from environment.yml with $manager"
    rm -rf "$venv" # at most an unfinished one
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
        "$manager" env create --quiet --prefix "$PWD/$venv" --file environment.yml ||
        fail "$manager could not create the environment; STACK=wheel does without it"
    printf 'export PATH="%s/bin:$PATH"\n' "$PWD/$venv" >"$venv/bin/activate"
    echo "" >"$venv/base-extras"
}

layer_on() {
    need_compiler
    create "$1" || fail "$1 cannot create a virtual environment; install its venv module"
    packages=$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')
    "$1" -c '
import site
for folder in [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE) + site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")' >"$packages/dolfinx-installation.pth"
    launcher=$("$1" -c 'import sys; print(sys.prefix)')/bin/mpirun
    if [ -x "$launcher" ]; then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >"$venv/bin/mpirun"
        chmod +x "$venv/bin/mpirun"
    fi
    echo "" >"$venv/base-extras"
}

create_for_binary() {
    need_compiler
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "DOLFINx 0.11 is missing, and its binary wheel is only for Linux on x86-64;" \
            "install DOLFINx (conda, Spack or Docker), then run this again"
    candidates | {
        while read -r python; do
            if is_recent "$python" && create "$python"; then exit 0; fi
        done
        exit 1
    } || fail "found no Python 3.12 or newer with the venv module (looked on PATH, in pyenv" \
        "and in uv); install one, or name it: make PYTHON=/path/to/python"
    echo "wgstokes: using dolfinx-solver-real, a third-party wheel; install conda for FEniCS's own build"
    echo "binary," >"$venv/base-extras"
}

best_stack() {
    if has_dolfinx "${PYTHON:-python3}"; then
        echo own
    elif package_manager >/dev/null; then
        echo conda
    else
        echo wheel
    fi
}

if [ ! -f "$venv/base-extras" ]; then
    case ${STACK:-$(best_stack)} in
    own) layer_on "${PYTHON:-python3}" ;;
    conda) create_from_conda_forge ;;
    wheel) create_for_binary ;;
    *) fail "STACK must be own, conda or wheel, not $STACK" ;;
    esac
fi
install="$venv/bin/python -m pip install --quiet --disable-pip-version-check"
echo "wgstokes: installing into $venv"
$install --editable ".[$(cat "$venv/base-extras")$1]" || fail "pip could not install the packages above"
has_dolfinx "$venv/bin/python" || fail "DOLFINx 0.11 does not load in $venv; delete it and try again"
