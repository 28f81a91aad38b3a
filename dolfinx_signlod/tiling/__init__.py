"""`Tiling`: a medium made of a few kinds of tile, solved without a mesh of the whole.

This is static condensation with port reduction (Eftang and Patera, 2013). Start with `tiling`,
which calls the other modules in this order:

    kinds       reads each kind, and condenses it to its rim
    ports       cuts a rim into vertices, edges and faces, and holds the modes on each
    layout      checks the layout
    slab        the tiles of this rank, their `walls`, and the connected `parts` of the medium
    data        the loads and the Dirichlet data of a solve
    enrichment  repeats the next three until the tolerance is met
    reduced     the system for the modes of all tiles
    estimate    its error, by iteration on the `rim_system` for all dofs of the rims
    modes       the further modes that lower this error
    solution    the result, from the `fields` of the tiles
"""
