"""What every layer uses: errors, MPI, PETSc, memory. Knows nothing of the method."""
