"""Static condensation of one small subdomain: a coarse cell of LOD, or a tile of a `Tiling`.

Start with `schur`, which has the interface. `interiors` has its compiled loops and the band solver.
Everything here works on the arrays of one rank, and does not communicate.
"""
