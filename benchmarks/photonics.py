"""The photonics tutorials against exact solutions and published values; see docs/photonics.md.

It needs the complex build, and runs on one rank. An error is the largest over all wavelengths, and
is relative to the reference at the same wavelength unless its name says otherwise.
"""

import argparse
import tempfile
from pathlib import Path

from mpi4py import MPI

from cases.tutorial_errors import (
    CELL_CENTRES,
    DEMOS,
    Errors,
    coefficient_errors,
    core_shell_errors,
    finer_metasurface_errors,
    grating_errors,
    image_mesh_dependence,
    lamellar_errors,
    lattice_errors,
    metasurface_errors,
    mie_errors,
    nanoparticle_errors,
    revolution_errors,
    run_tutorial,
    sphere_errors,
    wire_array_errors,
)


def report(title: str, errors: Errors) -> None:
    """Print errors in percent."""
    print(title)
    for name, error in errors.items():
        print(f"  {name:48}{100 * error:.2g} %", flush=True)


def main(folder: Path, data: Path | None) -> None:
    """Run the tutorials in a folder, and print all errors."""
    output = folder / "output"
    run_tutorial(DEMOS / "demo_nanoparticles.py", folder)
    report("Nanoparticles", nanoparticle_errors(output))

    scattering = run_tutorial(DEMOS / "demo_scattering.py", folder)
    report("Scattering", mie_errors(output) | grating_errors(output))
    if data:
        report(
            "Core and shell, relative to the published peak", core_shell_errors(scattering, data)
        )

    run_tutorial(DEMOS / "demo_wire_array.py", folder)
    report("Finite arrays", wire_array_errors(output))

    run_tutorial(DEMOS / "demo_sphere.py", folder)
    report("Maxwell's equations in 3D", sphere_errors(output))
    report("Bodies of revolution", revolution_errors(run_tutorial(DEMOS / "demo_dimer.py", folder)))
    metasurface = run_tutorial(DEMOS / "demo_metasurface.py", folder)
    of_tutorial = metasurface_errors(metasurface["powers"], metasurface["wavelengths"], False)
    report("A metasurface, relative to the incident power", of_tutorial)
    report("The same on a finer mesh", finer_metasurface_errors(metasurface))
    report("A grating in 3D", lamellar_errors(metasurface))

    composite = run_tutorial(DEMOS / "demo_effective_permittivity.py", folder)
    report("Effective permittivity", lattice_errors(output) | image_mesh_dependence(composite))
    for place, centre in CELL_CENTRES.items():
        report(f"An inclusion with s = -10 {place}", coefficient_errors(composite, centre))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with ag_coreshell_scs.csv and ag_coreshell_acs.csv"
    )
    options = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), options.data)
