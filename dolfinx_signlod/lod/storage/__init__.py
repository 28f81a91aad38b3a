"""Saving a space and loading it again. docs/file-format.md describes the file.

`saving` and `loading` know what a space consists of. `archive` moves the arrays to and from the
file.
"""
