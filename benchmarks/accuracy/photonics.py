"""The photonics tutorials against exact solutions and published values.

It needs the complex build, and runs on one rank. An error is the largest over all wavelengths. It
is relative to the reference at the same wavelength, unless its name says otherwise. The figures are
in docs/measurements/photonics.md.
"""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.constants import speed_of_light

from benchmarks.command_line import create_parser, run_parts, say
from cases import series_solutions as exact
from cases import tutorial_errors
from cases.tutorial_errors import Errors, Tutorial, metasurface_errors, relative_error


@contextmanager
def after_running(name: str) -> Iterator[tuple[Tutorial, Path]]:
    """Run a tutorial in a temporary folder, and yield its global names and its output folder."""
    with tempfile.TemporaryDirectory() as folder:
        script = tutorial_errors.DEMOS / f"demo_{name}.py"
        yield tutorial_errors.run_tutorial(script, Path(folder)), Path(folder, "output")


def report(errors: Errors, title: str = "") -> None:
    """Print errors in percent."""
    if title:
        say(f" {title}")
    for name, error in errors.items():
        say(f"  {name:48}{100 * error:.2g} %")


def nanoparticles(options: argparse.Namespace) -> None:
    """A wire, a dimer and a sphere in the quasistatic limit."""
    with after_running("nanoparticles") as (_, output):
        report(tutorial_errors.nanoparticle_errors(output))


def scattering(options: argparse.Namespace) -> None:
    """A wire and a grating in a plane wave, and with --data a wire with a core."""
    with after_running("scattering") as (tutorial, output):
        report(tutorial_errors.mie_errors(output) | tutorial_errors.grating_errors(output))
        if options.data:
            errors = core_shell_errors(tutorial, options.data)
            report(errors, "Core and shell, relative to the published peak")


def wire_array(options: argparse.Namespace) -> None:
    """Finite arrays of wires."""
    with after_running("wire_array") as (_, output):
        report(tutorial_errors.wire_array_errors(output))


def sphere(options: argparse.Namespace) -> None:
    """A sphere, by Maxwell's equations in 3D."""
    with after_running("sphere") as (_, output):
        report(tutorial_errors.sphere_errors(output))


def dimer(options: argparse.Namespace) -> None:
    """Bodies of revolution."""
    with after_running("dimer") as (tutorial, _):
        report(tutorial_errors.revolution_errors(tutorial))


def metasurface(options: argparse.Namespace) -> None:
    """A lattice of spheres, and a grating in 3D."""
    with after_running("metasurface") as (tutorial, _):
        errors = metasurface_errors(tutorial["powers"], tutorial["wavelengths"], relative=False)
        report(errors, "The tutorial's mesh, relative to the incident power")
        report(finer_metasurface_errors(tutorial), "A finer mesh")
        report(lamellar_errors(tutorial), "A grating in 3D")


def effective_permittivity(options: argparse.Namespace) -> None:
    """Lattices of discs and of squares, and a random image."""
    with after_running("effective_permittivity") as (tutorial, output):
        report(tutorial_errors.lattice_errors(output) | image_mesh_dependence(tutorial))
        for place, centre in tutorial_errors.CELL_CENTRES.items():
            errors = tutorial_errors.coefficient_errors(tutorial, centre)
            report(errors, f"An inclusion with s = -10 {place}")


def image_mesh_dependence(tutorial: Tutorial) -> Errors:
    """Solve the image of demo_effective_permittivity again with elements of degree 2."""
    materials = dict(tutorial["options"].materials)
    size = (tutorial["columns"], tutorial["rows"])
    finer = tutorial["effective_permittivity"](
        tutorial["pixels"], tutorial["grey_tags"], materials, size, degree=2
    )
    return {"image, degree 1 against degree 2": relative_error(tutorial["of_image"], finer)}


def drude_lorentz_silver(wavelengths: np.ndarray) -> np.ndarray:
    """Return silver's permittivity in the model of the published core-shell spectra.

    The parameters are those of examples/scattering/plot_silver_core_shell.py in benvial/gyptis,
    which credits the spectra to Jandieri (2015). The frequencies are in 10¹⁵ rad/s.
    """
    omega = 2 * np.pi * speed_of_light / wavelengths * 1e-6
    free_electrons = 13.42**2 / (omega**2 + 0.084j * omega)
    bound_electrons = 0.76 * 6.87**2 / (6.87**2 - omega**2 - 12.34j * omega)
    return 3.91 - free_electrons + bound_electrons


def core_shell_errors(tutorial: Tutorial, data: Path) -> Errors:
    """Give the wire of demo_scattering a core, and compare at each published wavelength."""
    errors = {}
    for name, file in [
        ("scattering", "ag_coreshell_scs.csv"),
        ("absorption", "ag_coreshell_acs.csv"),
    ]:
        wavelengths, published = np.loadtxt(data / file, delimiter=",", unpack=True)
        layers = {30.0: np.full(len(wavelengths), 2.0), 60.0: drude_lorentz_silver(wavelengths)}
        _, computed = tutorial["scatter"](layers, wavelengths)
        mie = exact.mie_cross_sections(layers, wavelengths)
        pairs = {
            "against the published": computed[name] - published,
            "against Mie": computed[name] - mie[name],
            "Mie against the published": mie[name] - published,
        }
        for pair, difference in pairs.items():
            errors[f"{name}, {pair}"] = float(np.abs(difference).max() / published.max())
    return errors


def finer_metasurface_errors(tutorial: Tutorial) -> Errors:
    """Solve the problem of demo_metasurface with cells half as large at the sphere."""
    cell, centre, radius = (tutorial[name] for name in ("cell", "centre", "RADIUS"))

    def size_at(*point: float) -> float:
        return min(8 + 0.35 * abs(np.linalg.norm(point - centre) - radius), 50)

    add_sphere = partial(tutorial["gmsh"].model.occ.addSphere, *centre, radius)
    meshed = tutorial["mesh_cell"](cell, add_sphere, size_at)
    wavelengths = tutorial["wavelengths"]
    powers = tutorial["respond"](cell, meshed, np.radians(30), wavelengths, tutorial["materials"])
    return metasurface_errors(powers, wavelengths, relative=True)


def lamellar_errors(tutorial: Tutorial) -> Errors:
    """Solve the grating of Granet and Guizal (1996) with the functions of demo_metasurface."""
    depth = 0.06  # of the cell, along the ridges
    cell = tutorial["Cell"](period_x=1, period_y=depth, air=0.5, host=0.1, below=0.12, pml=1)
    corners = np.array([(x, z) for x in (0.25, 0.75) for z in (-0.1, 0)])

    def size_at(x: float, y: float, z: float) -> float:
        return min(0.012 + 0.35 * np.linalg.norm(corners - (x, z), axis=1).min(), 0.12)

    def add_ridge() -> int:
        return tutorial["gmsh"].model.occ.addBox(0.25, 0, -0.1, 0.5, depth, 0.1)

    metal = (0.22 + 6.71j) ** 2
    materials = {tutorial["METAL"]: metal, tutorial["HOST"]: 1, tutorial["BELOW"]: metal}
    meshed = tutorial["mesh_cell"](cell, add_ridge, size_at)
    powers = tutorial["respond"](cell, meshed, np.radians(30), np.ones(1), materials, (-1, 0))
    published = {"reflection -1": 0.3408, "reflection 0": 0.6312}
    return {f"lamellar grating, {n}": relative_error(powers[n], r) for n, r in published.items()}


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with ag_coreshell_scs.csv and ag_coreshell_acs.csv"
    )
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    run_parts(
        parser,
        [nanoparticles, scattering, wire_array, sphere, dimer, metasurface, effective_permittivity],
    )
