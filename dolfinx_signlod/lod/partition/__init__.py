"""The fine mesh, and how its cells are grouped into coarse cells and patches."""
