"""`Tiling`: a medium made of a few kinds of tile, solved without a mesh of the whole.

The method is static condensation with port reduction (Eftang and Patera, 2013). Its terms are:

    kind    the mesh and the form of a tile, which the layout repeats
    rim     the dofs on the boundary of a tile's box
    piece   a vertex, an edge or a face of that box, or its interior
    port    all pieces with the same direction and the same points; they share a few modes
    group   the tiles that have the same kind and the same constraints on their rim

Start with the module `tiling`, which calls the others in this order:

    kinds        reads each kind and condenses it to its rim; `box` has the geometry
    ports        cuts each rim into pieces, with the basis from `hierarchy`
    layout       checks the layout, and `size` whether it fits in memory
    slab         finds this rank's tiles, their `walls`, and the connected `parts` of the medium
    data         prepares the `loads` and the Dirichlet data of a solve
    enrichment   repeats the next three steps until the tolerance is met
    reduced      solves for the modes of all tiles, in the order of `numbering`
    estimate     estimates the error, by iterating on the `rim_system` of all dofs on the rims
    modes        chooses further modes that reduce this error
    solution     is the result, with the `fields` of the tiles and their `functionals`
"""
