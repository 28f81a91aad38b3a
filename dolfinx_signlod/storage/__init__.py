"""Saving a space and opening it again. docs/file-format.md describes the file."""

from dolfinx_signlod.storage.loading import LOST_FUNCTION, load, saved_lattice
from dolfinx_signlod.storage.saving import save

__all__ = ["LOST_FUNCTION", "load", "save", "saved_lattice"]
