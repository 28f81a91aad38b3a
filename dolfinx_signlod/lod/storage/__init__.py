"""Saving a space and opening it again. docs/file-format.md describes the file."""
