# conda env create -f environment.yml && conda activate dolfinx_signlod
name: dolfinx_signlod
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - petsc4py
  - slepc4py
  - mpich
  - numpy>=2
  - scipy>=1.13
  - numba>=0.60
  - psutil
  - threadpoolctl
  - tqdm
  - pyvista>=0.45
  - matplotlib-base
  - python-gmsh
  - h5py
  - meshio
  - hypothesis
  - pytest
  - pytest-xdist
  - pip
  - pip:
      - pyfive
      - refractiveindex
      - -e .
