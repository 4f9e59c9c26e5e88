# The FEniCS project's own build of DOLFINx. `make` creates this environment where it finds
# micromamba, mamba or conda and no DOLFINx; by hand, run `conda env create -f environment.yml`.
name: wgstokes
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas  # the solver may otherwise pick BLIS
  - c-compiler
  - mpi4py>=4
  - scipy>=1.13.1
  - h5py  # for MED files
  - pip
