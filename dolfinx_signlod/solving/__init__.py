"""Solving with a basis: the coarse system, boundary data and the Krylov iteration."""
