"""`Tiling`: a medium made of a few kinds of tile, solved without a mesh of the whole.

This is static condensation with port reduction (Eftang and Patera, 2013). Start with `tiling`,
which calls the other modules in this order:

    kinds      reads each kind, and condenses it to its rim
    ports      cuts a rim into vertices, edges and faces, and holds the modes on each
    layout     checks the layout, and finds the walls
    slab       the tiles of this rank, and what they share
    reduced    the system for the modes of all tiles
    estimate   its error, and the modes that would lower it
    solution   the result
"""
