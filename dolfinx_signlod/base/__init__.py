"""What all calls stand on: errors, MPI, PETSc, memory, compilation and DOLFINx's internals."""
