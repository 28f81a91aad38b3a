"""The errors of the photonics tutorials, against series solutions and published values.

It needs the complex build. An error is the largest over all wavelengths. It is relative to the
reference at the same wavelength, unless its name says otherwise.
"""

import contextlib
import io
import runpy
import sys
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from cases import DATA
from cases import series_solutions as exact
from cases.series_solutions import johnson_christy

DEMOS = Path(__file__).resolve().parents[1] / "demos"
CELL_CENTRES = {"in the middle": (0.5, 0.5), "across the corner": (0.125, 0.0625)}

#: The global names of a tutorial that has run.
type Tutorial = dict[str, Any]
type Errors = dict[str, float]


def run_tutorial(script: Path, folder: Path, *arguments: str) -> Tutorial:
    """Run a tutorial silently in this process. It writes to `folder / "output"`."""
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "argv", [str(script), *arguments]),
    ):
        return runpy.run_path(str(script))


def relative_error(computed: np.ndarray, reference: np.ndarray) -> float:
    """Return the largest relative error."""
    return float(np.max(np.abs(computed / reference - 1)))


def nanoparticle_errors(output: Path) -> Errors:
    """Compare the files of demo_nanoparticles with the solutions in free space."""
    radius = 10.0
    wire = np.load(output / "silver_wire.npz")
    dimer = np.load(output / "silver_dimer.npz")
    sphere = np.load(output / "gold_sphere_in_water.npz")
    wavelengths = wire["wavelengths"]
    k = 2 * np.pi / wavelengths
    silver = johnson_christy("Ag", wavelengths)
    gold_in_water = johnson_christy("Au", wavelengths) / 1.33**2
    of_dimer, gap_field = exact.dimer(silver, radius, gap=2.0)

    def compare(
        name: str, saved: Any, alpha: np.ndarray, k_over_shadow: np.ndarray, central: np.ndarray
    ) -> Errors:
        rows, columns = saved["near_field"].shape
        at_origin = saved["near_field"][rows // 2, columns // 2]
        return {
            f"{name}, polarizability": relative_error(saved["polarizability"], alpha),
            f"{name}, its imaginary part": relative_error(saved["polarizability"].imag, alpha.imag),
            f"{name}, efficiency": relative_error(saved["efficiency"], k_over_shadow * alpha.imag),
            f"{name}, field at the centre": relative_error(at_origin, abs(central[saved["peak"]])),
        }

    of_wire = exact.wire_polarizability(silver, radius)
    of_sphere = exact.sphere_polarizability(gold_in_water, radius)
    sphere_shadow = np.pi * radius**2
    return (
        compare("wire", wire, of_wire, k / (2 * radius), 2 / (silver + 1))
        | compare("dimer", dimer, of_dimer, k / (4 * radius), gap_field)
        | compare("sphere", sphere, of_sphere, 1.33 * k / sphere_shadow, 3 / (gold_in_water + 2))
    )


def mie_errors(output: Path) -> Errors:
    """Compare the wire of demo_scattering with the Mie series."""
    radius = 50.0
    saved = np.load(output / "gold_wire.npz")
    wavelengths = saved["wavelengths"]
    mie = exact.mie_cross_sections({radius: johnson_christy("Au", wavelengths)}, wavelengths)
    return {f"wire, {name}": relative_error(saved[name], mie[name] / (2 * radius)) for name in mie}


def grating_errors(output: Path) -> Errors:
    """Check the grating of demo_scattering. The errors are fractions of the incident power."""
    saved = np.load(output / "gold_grating.npz")
    wavelengths = saved["wavelengths"]
    gold = johnson_christy("Au", wavelengths)
    total = saved["absorbed"]
    deviations = []
    for order in (0, -1):
        computed = [saved[f"{side}, order {order}"] for side in ("reflected", "transmitted")]
        multipoles = [
            exact.grating_order(eps, wavelength, 120.0, 600.0, np.radians(30), order)
            for eps, wavelength in zip(gold, wavelengths, strict=True)
        ]
        deviations.append(np.transpose(multipoles) - computed)
        total = total + sum(computed)
    return {
        "grating, R + T + A - 1": float(np.abs(total - 1).max()),
        "grating, each order (of the incident power)": float(np.abs(deviations).max()),
    }


def lattice_errors(output: Path) -> Errors:
    """Compare the lattice of demo_effective_permittivity with the formula of Perrins et al."""
    saved = np.load(output / "effective_permittivity.npz")
    glass = 2.25
    reference = glass * exact.perrins(johnson_christy("Ag", saved["wavelengths"]) / glass, f=0.4)
    return {"silver wires in glass, Perrins": relative_error(saved["of_lattice"], reference)}


def coefficient_errors(tutorial: Tutorial, centre: tuple[float, float]) -> Errors:
    """Give the cell problem of demo_effective_permittivity a disc and a square with s = -10."""
    s = -10.0
    inclusion = tutorial["WIRE"]
    host = tutorial["HOST"]
    materials = {inclusion: np.array([s]), host: np.array([1.0])}
    homogenize = tutorial["effective_permittivity"]

    cell = tutorial["mesh_cell"](0.4, centre)
    of_discs = homogenize(cell.mesh, cell.cell_tags, materials, size=(1, 1), degree=2)

    n = 64
    grid = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    cells = np.arange(n * n, dtype=np.int32)
    from_centre = (mesh.compute_midpoints(grid, 2, cells)[:, :2] - centre + 0.5) % 1 - 0.5
    in_square = np.abs(from_centre).max(axis=1) < 0.25
    tags = mesh.meshtags(grid, 2, cells, np.where(in_square, inclusion, host).astype(np.int32))
    of_squares = homogenize(grid, tags, materials, size=(1, 1), degree=2)
    return {
        "discs, Perrins": relative_error(of_discs, exact.perrins(s, f=0.4)),
        "squares, Obnosov": relative_error(of_squares, exact.obnosov(s)),
    }


def wire_array_errors(output: Path) -> Errors:
    """Compare the file of demo_wire_array with the multipole series."""
    saved = np.load(output / "wire_array.npz")
    wavelength = 450.0
    series = partial(exact.array_absorption, johnson_christy("Ag", wavelength), wavelength, 150)
    is_wire = saved["graded"] > 0
    of_wires = saved["absorption"][is_wire], series(saved["graded"])[is_wire]
    of_arrays = saved["cross_sections"], np.array([series(r).sum() for r in saved["random"]])
    return {
        "graded array, absorption of each wire": relative_error(*of_wires),
        "random arrays of 5 × 5 wires, absorption": relative_error(*of_arrays),
    }


def sphere_errors(output: Path) -> Errors:
    """Compare the file of demo_sphere with Mie's series."""
    saved = np.load(output / "sphere.npz")
    wavelengths = saved["wavelengths"]
    series = exact.sphere_efficiencies(johnson_christy("Au", wavelengths), 40.0, wavelengths)
    return {f"gold sphere, {name}": relative_error(saved[name], series[name]) for name in series}


def revolution_errors(tutorial: Tutorial) -> Errors:
    """Solve two published problems with the functions of demo_dimer."""
    radius = 25.0
    sphere = tutorial["mesh_spheres"]([0.0], radius)
    of_sphere = tutorial["spectra"](sphere, np.array([400.0]), np.array([-1.0782 + 5.8089j]))
    of_dimer = tutorial["spectra"](
        tutorial["dimer"], np.array([632.0]), np.array([-11.685 + 1.267j]), 0
    )
    shadow = np.pi * radius**2
    return {
        "one sphere, absorption": relative_error(of_sphere["absorption"] / shadow, 0.9622728),
        "one sphere, scattering": relative_error(of_sphere["scattering"] / shadow, 0.0777040),
        "dimer, |E|² in the gap": relative_error(np.abs(of_dimer["field"]) ** 2, 2.97239e5),
    }


def metasurface_errors(powers: Any, wavelengths: np.ndarray, relative: bool) -> Errors:
    """Compare fractions of power with the values of treams, relatively or absolutely."""
    known, *columns = np.loadtxt(DATA / "metasurface.csv", delimiter=",", skiprows=1).T
    names = "reflection 0", "transmission 0", "absorption"
    rows = np.abs(wavelengths - known[:, None]).argmin(axis=1)
    errors = {"their sum": relative_error(sum(powers[name] for name in names), 1)}
    for name, column in zip(names, columns, strict=True):
        differences = np.abs(powers[name][rows] - column)
        errors[name] = float(np.max(differences / column if relative else differences))
    return errors
