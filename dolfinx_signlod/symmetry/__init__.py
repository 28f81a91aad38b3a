"""Symmetrizations of the interface, and the cells that they add to a patch."""
