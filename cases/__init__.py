"""The problems and the reference solutions that the tests and the benchmarks share.

    meshes            meshes of the unit square and cube, and meshes that gmsh fits to shapes
    diffusion         diffusion problems, their solution by DOLFINx alone, and error norms
    random_media      random particles, on a grid or on a fitted mesh, and segmented images
    interfaces        sets of interfaces and contrasts that test the defaults of `LODSpace`
    quasistatic       particles and lattices whose polarizability or effective σ is known
    published_waves   a grating and a slit with published answers
    series_solutions  Mie's series and other solutions that need no mesh
    tutorial_errors   the photonics tutorials, compared with such solutions
    tile_kinds        kinds of tile for `Tiling`
    tiled_media       sets of large kinds, for the benchmarks
    glued_mesh        the mesh of all tiles, which is the reference for a `Tiling`

The folder `data` holds tables of reference values. Its README says where they come from.
"""

from pathlib import Path

DATA = Path(__file__).with_name("data")
