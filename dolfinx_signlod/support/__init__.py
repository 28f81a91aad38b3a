"""What every layer uses: errors, MPI, PETSc, memory and timers. It knows nothing of the method."""
