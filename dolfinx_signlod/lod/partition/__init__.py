"""How the fine cells are grouped into coarse cells, and those into patches."""
