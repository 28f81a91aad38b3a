"""The coarse dofs, with the constraints C that measure them and the lift P."""
