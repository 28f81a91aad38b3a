# %% [markdown]
# # The effective permittivity of a composite
#
# Light does not resolve a structure that is much finer than its wavelength. It sees a uniform
# material with an effective permittivity. This tutorial computes that permittivity as a function of
# the wavelength, first for a lattice of silver wires in glass, and then for a segmented image of a
# microstructure.
#
# Run it with `python demo_effective_permittivity.py`, or under `mpirun`. For your own image, say
# which material each of its grey values is:
#
# ```sh
# python demo_effective_permittivity.py --image sample.png --materials 85=Au 170=2.25 255=1
# ```

# %%
import argparse
import itertools
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh
from PIL import Image
from scipy.ndimage import gaussian_filter

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A metal needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The materials and the image
#
# A material is a constant permittivity, or the symbol of a metal that Johnson and Christy measured.
# The time dependence is $e^{-i\omega t}$, so a loss is a positive imaginary part. If you give no
# image, we take a random image of gold islands in air.

# %%
wavelengths = np.linspace(320, 800, 241)  # in nm


def permittivity(material: str) -> np.ndarray:
    """Return ε at all wavelengths, for a metal such as "Au" or a number such as "-10+1.5j"."""
    try:
        return np.full(len(wavelengths), complex(material))
    except ValueError:
        return RefractiveIndexMaterial("main", material, "Johnson").get_epsilon(wavelengths)


def grey_and_material(text: str) -> tuple[int, np.ndarray]:
    """Read GREY=MATERIAL from the command line."""
    grey, _, material = text.partition("=")
    try:
        return int(grey), permittivity(material)
    except (ValueError, KeyError):
        message = f"{text!r} is not of the form 0=2.25, 0=-10+1.5j or 0=Au"
        raise argparse.ArgumentTypeError(message) from None


def read_image(path: str) -> np.ndarray:
    """Return the grey values of an image file. Refuse it if they would merge two phases."""
    try:
        with Image.open(path) as file:
            if (slices := getattr(file, "n_frames", 1)) > 1:
                raise OSError(f"it is a stack of {slices} slices. Save the one to solve as a file.")
            if file.mode not in ("P", "1") and len(file.getbands()) == 1:
                return np.asarray(file)
            colours = np.asarray(file.convert("RGBA"))
            greys = np.asarray(file.convert("L"))
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot use {path}: {error}") from None

    if np.ptp(colours[..., 3]) > 0:
        raise argparse.ArgumentTypeError(
            f"{path} has a mask in its alpha channel. Give each phase a grey value instead."
        )
    colour_count = len(np.unique(colours.reshape(-1, 4), axis=0))
    if colour_count > (grey_count := len(np.unique(greys))):
        raise argparse.ArgumentTypeError(
            f"the {colour_count} colours of {path} have only {grey_count} grey values. Give each "
            "phase a grey value of its own."
        )
    return greys


def random_islands() -> np.ndarray:
    """Return a periodic image whose islands, with the grey value 255, cover a fifth of it."""
    noise = np.random.default_rng(seed=1).standard_normal((96, 96))
    smooth = gaussian_filter(noise, sigma=5, mode="wrap")
    return np.where(smooth > np.quantile(smooth, 0.8), 255, 0)


parser = argparse.ArgumentParser(description="The effective permittivity of a composite.")
parser.add_argument("--image", type=read_image, default=random_islands(), help="a segmented image")
parser.add_argument(
    "--materials",
    type=grey_and_material,
    nargs="+",
    default=[grey_and_material("0=1"), grey_and_material("255=Au")],
    metavar="GREY=MATERIAL",
    help="a permittivity or a metal's symbol for each grey value (0=1 255=Au)",
)
parser.add_argument(
    "--degree",
    type=int,
    choices=[1, 2, 3],
    default=1,
    help="the degree of the element on each pixel (1)",
)
options = parser.parse_args([] if "ipykernel" in sys.modules else None)  # a notebook has no flags

image = options.image
greys = np.unique(image).tolist()
named_greys = sorted(grey for grey, _ in options.materials)
if named_greys != greys:
    found = greys if len(greys) <= 10 else f"{greys[0]} to {greys[-1]}, {len(greys)} in all"
    parser.error(
        f"the image has the grey values {found}, but --materials names {named_greys}. "
        "Segment the image, and give GREY=MATERIAL once for each value."
    )

# %% [markdown]
# ## The cell problem
#
# The mean electric field has unit strength and points along $x$. The structure adds a periodic
# potential $u$, so the field is $E = e_x - \nabla u$. Gauss's law says that
#
# $$
# \int \varepsilon \nabla u \cdot \nabla \bar v = \int \varepsilon \, e_x \cdot \nabla \bar v
# $$
#
# for all periodic $v$. This fixes $u$ up to a constant, and `Sweep` returns the solution of mean
# zero. The effective permittivity $\varepsilon_{xx}$ is the mean of $\varepsilon E_x$. It equals
# the mean of $\varepsilon E \cdot E$, without a conjugate. We use this second form, because it is
# less sensitive to an error in $u$. In a form that is given to `evaluate`, the trial function
# stands for the solution.
#
# The result does not depend on the size of the cell, so any unit of length will do.


# %%
def effective_permittivity(
    domain: mesh.Mesh,
    tags: mesh.MeshTags,
    materials: dict[int, np.ndarray],
    size: tuple[float, float],
    degree: int,
) -> np.ndarray:
    """Return ε_xx of a rectangular cell of this size, given the permittivities for each tag."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, subdomain_data=tags, metadata={"quadrature_degree": 2 * degree})
    eps = {tag: fem.Constant(domain, default_scalar_type(1)) for tag in materials}
    applied = ufl.unit_vector(0, 2)

    a = sum(eps[tag] * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag in materials)
    L = sum(eps[tag] * ufl.inner(applied, ufl.grad(v)) * dx(tag) for tag in materials)

    width, height = size
    values = {eps[tag]: materials[tag] for tag in materials}
    sweep = signlod.Sweep(a, L, values, periodic=[(width, 0), (0, height)])

    E = applied - ufl.grad(u)
    energy = sum(eps[tag] * ufl.dot(E, E) * dx(tag) for tag in materials)
    return sweep.evaluate(energy) / (width * height)


# %% [markdown]
# ## A lattice of wires
#
# The cell is the unit square with a disc in it. The disc may lie anywhere: what sticks out on one
# side comes back on the other. Opposite sides must have matching vertices, which gmsh's
# `setPeriodic` provides.

# %%
WIRE = 1
HOST = 2


def mesh_cell(area_fraction: float, centre: tuple[float, float]) -> MeshData:
    """Mesh the cell of a square lattice of discs, in curved cells."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        radius = np.sqrt(area_fraction / np.pi)
        square = [(2, shapes.addRectangle(0, 0, 0, 1, 1))]
        discs = [
            (2, shapes.addDisk(centre[0] + i, centre[1] + j, 0, radius, radius))
            for i, j in itertools.product((-1, 0, 1), repeat=2)
        ]
        everything, (in_square, *in_discs) = shapes.fragment(square, discs)
        shapes.remove(list(set(everything) - set(in_square)), recursive=True)
        shapes.synchronize()
        host = set(in_square).difference(*in_discs)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(in_square) - host], WIRE)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in host], HOST)

        sides = gmsh.model.getBoundary(in_square, oriented=False)
        midpoints = {tag: np.array(shapes.getCenterOfMass(1, tag)) for _, tag in sides}
        for source, copy in itertools.permutations(midpoints, 2):
            step = midpoints[copy] - midpoints[source]
            if np.allclose(step, (1, 0, 0)) or np.allclose(step, (0, 1, 0)):
                translation = np.eye(4)
                translation[:3, 3] = step.round()
                gmsh.model.mesh.setPeriodic(1, [copy], [source], translation.ravel())

        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.03)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    cell = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return cell


AREA_FRACTION = 0.4
silver = permittivity("Ag")
glass = permittivity("2.25")
cell = mesh_cell(AREA_FRACTION, centre=(0.5, 0.5))
of_lattice = effective_permittivity(
    cell.mesh, cell.cell_tags, {WIRE: silver, HOST: glass}, size=(1, 1), degree=2
)

# %% [markdown]
# For comparison, the formula of Maxwell Garnett treats each wire as a dipole. At this area
# fraction the higher multipoles matter too, and the true plasmon lies a little further to the red.

# %%
dipole_density = AREA_FRACTION * (silver - glass) / (silver + glass)
maxwell_garnett = glass * (1 + dipole_density) / (1 - dipole_density)

# %% [markdown]
# ## A segmented image
#
# Each pixel becomes a square cell, whose tag is its grey value. The image is repeated in both
# directions, and $x$ runs along its rows.
#
# The field is concentrated at the corners of the pixels and in narrow gaps, and one cell per pixel
# resolves these poorly. Near a plasmon the result can therefore be off by ten percent or more. The
# package [warns of that](../docs/true-answer.md), and names the wavelengths by their index. Compare
# with `--degree 2` to see how far the result depends on the mesh.

# %%
rows, columns = image.shape
pixels = mesh.create_rectangle(
    comm, [(0, 0), (columns, rows)], (columns, rows), mesh.CellType.quadrilateral
)
cell_map = pixels.topology.index_map(2)
cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
column, row_from_below, _ = mesh.compute_midpoints(pixels, 2, cells).astype(int).T
grey_of_cell = image[rows - 1 - row_from_below, column].astype(np.int32)
grey_tags = mesh.meshtags(pixels, 2, cells, grey_of_cell)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", signlod.AccuracyWarning)
    of_image = effective_permittivity(
        pixels, grey_tags, dict(options.materials), size=(columns, rows), degree=options.degree
    )
if comm.rank == 0:
    for warning in caught:
        print(f"For the image, the package warns: {warning.message}")

# %% [markdown]
# ## The picture
#
# Just below the wavelength of its plasmon, the lattice has a negative permittivity: it acts as a
# metal, although its wires do not touch. The gold islands have many shapes, each with a plasmon of
# its own, and so they absorb over a broad band.
#
# ![Spectra of the lattice and of the image](../docs/images/photonics-permittivity.png)

# %%
if comm.rank == 0:
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(
        output / "effective_permittivity",
        wavelengths=wavelengths,
        of_lattice=of_lattice,
        of_image=of_image,
        image=image,
    )

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for axes, name, result in [
        (left, "silver wires in glass", of_lattice),
        (right, "image", of_image),
    ]:
        peak = result.imag.argmax()
        print(f"{name}: the loss is largest at {wavelengths[peak]:.0f} nm, ε = {result[peak]:.3f}")
        axes.plot(wavelengths, result.real, label="real part")
        axes.plot(wavelengths, result.imag, label="imaginary part")
        axes.set(title=name, xlabel="wavelength (nm)", ylabel=r"effective $\varepsilon_{xx}$")
    left.plot(wavelengths, maxwell_garnett.real, "k:", label="Maxwell Garnett")
    left.plot(wavelengths, maxwell_garnett.imag, "k:")
    left.legend()
    right.legend()
    middle.imshow(image, cmap="gray", interpolation="nearest")
    middle.set(title="image", xlabel="column", ylabel="row")
    figure.savefig(output / "photonics-permittivity.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
