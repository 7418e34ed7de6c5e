# DOLFINx as the FEniCS project builds it. `make` and the Docker image read this file, and then
# install the checkout with pip. See docs/install.md.
name: basix-hm
channels:
  - conda-forge
dependencies:
  - python=3.13
  - pip
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # With the other choice, BLIS, small products and solves are many times slower.
  - libblas=*=*openblas
  - python-gmsh
  # Forms are compiled at run time.
  - c-compiler
