"""Symmetrizations of the interface, and the cells that they add to a patch.

The paper's operator S (Section 2.4) carries a function from one side of Γ to the other. Here it is
always S v = v ∘ φ, for a point map φ that fixes Γ. `maps` has such maps for simple shapes. `mirror`
makes one for any shape, and finds the cells that a map adds to the patches Pᵐ(K).
"""
