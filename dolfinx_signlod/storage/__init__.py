"""Saving a space and opening it again. docs/file-format.md describes the file."""

from dolfinx_signlod.storage.contents import SavedSpace, Settings, save

__all__ = ["SavedSpace", "Settings", "save"]
