"""The photonics tutorials run alone in an empty folder, and agree with independent solutions."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from dolfinx import default_scalar_type
from PIL import Image
from support import ROOT
from support.launch import launch
from support.marks import both_cores, slow

if not np.issubdtype(default_scalar_type, np.complexfloating):
    pytest.skip("needs the complex build", allow_module_level=True)
if MPI.COMM_WORLD.size > 1:
    pytest.skip("starts its own ranks", allow_module_level=True)

from cases import DATA, tutorial_errors
from cases.series_solutions import johnson_christy

pytestmark = slow
ONE_AND_TWO = [1, pytest.param(2, marks=both_cores)]


def copy_tutorial(name, folder):
    return shutil.copy(ROOT / "demos" / f"demo_{name}.py", folder)


def run_alone(name, folder, ranks, *arguments):
    """Run a copy of a tutorial, check what it shows, and return the folder with its results."""
    _, printed = launch(ranks, copy_tutorial(name, folder), *arguments, cwd=folder, seconds=240)
    assert "Warning" not in printed
    results = [line for line in printed.splitlines() if "compiling its kernels" not in line]
    assert len(results) <= 4, printed
    (picture,) = (folder / "output").glob("*.png")
    assert (ROOT / "docs" / "images" / picture.name).exists()
    colourfulness = np.ptp(np.asarray(Image.open(picture).convert("RGB")), axis=2)
    assert (colourfulness > 50).mean() > 0.002
    return folder / "output"


def assert_within_one_percent(errors):
    assert all(error < 0.01 for error in errors.values()), errors


def pixel_permittivity(eps):
    """Return ε_xx of a periodic image of permittivities, by bilinear elements in SciPy."""
    node = np.arange(eps.size).reshape(eps.shape)
    shifts = [(0, 0), (0, -1), (-1, 0), (-1, -1)]
    corners = np.stack([np.roll(node, shift, axis=(0, 1)).ravel() for shift in shifts], axis=1)
    stiffness_1d = np.array([[1, -1], [-1, 1]])
    mass_1d = np.array([[2, 1], [1, 2]]) / 6
    stiffness = np.kron(stiffness_1d, mass_1d) + np.kron(mass_1d, stiffness_1d)
    entries = np.outer(eps, stiffness).ravel()
    rows = np.repeat(corners, 4, axis=1).ravel()
    columns = np.tile(corners, 4).ravel()
    A = scipy.sparse.csc_array((entries, (rows, columns)))
    b = np.zeros(eps.size, complex)
    np.add.at(b, corners, np.outer(eps, [-0.5, 0.5, -0.5, 0.5]))
    u = scipy.sparse.linalg.spsolve(A[1:, 1:], b[1:])
    return eps.mean() - b[1:] @ u / eps.size


def assert_random_islands(output):
    saved = np.load(output / "effective_permittivity.npz")
    gold = johnson_christy("Au", saved["wavelengths"][::20])
    expected = [pixel_permittivity(np.where(saved["image"] == 255, eps, 1)) for eps in gold]
    np.testing.assert_allclose(saved["of_image"][::20], expected, rtol=1e-4)


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_nanoparticles(tmp_path, ranks):
    output = run_alone("nanoparticles", tmp_path, ranks)
    assert_within_one_percent(tutorial_errors.nanoparticle_errors(output))


@both_cores
def test_square_wire_on_two_ranks(tmp_path):
    saved = np.load(run_alone("square_wire", tmp_path, 2) / "square_wire.npz")
    table = np.loadtxt(DATA / "square_wire.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(saved["adapted"], table[:, 3] + 1j * table[:, 4], rtol=0.01)
    np.testing.assert_allclose(saved["adapted"].imag, table[:, 4], rtol=0.01)
    assert abs(saved["on_mesh"].imag / table[:, 4] - 1).max() > 0.4


@pytest.mark.parametrize("ranks", ONE_AND_TWO)
def test_wire_and_grating(tmp_path, ranks):
    output = run_alone("scattering", tmp_path, ranks)
    assert_within_one_percent(tutorial_errors.mie_errors(output))
    assert_within_one_percent(tutorial_errors.grating_errors(output))


@both_cores
def test_wire_array_on_two_ranks(tmp_path):
    assert_within_one_percent(
        tutorial_errors.wire_array_errors(run_alone("wire_array", tmp_path, 2))
    )


@both_cores
def test_sphere_on_two_ranks(tmp_path):
    assert_within_one_percent(tutorial_errors.sphere_errors(run_alone("sphere", tmp_path, 2)))


def test_bodies_of_revolution(tmp_path):
    errors = tutorial_errors.revolution_errors(
        tutorial_errors.run_tutorial(copy_tutorial("dimer", tmp_path), tmp_path)
    )
    assert_within_one_percent(errors)
    assert errors["one sphere, absorption"] < 1e-3
    assert errors["one sphere, scattering"] < 1e-3
    assert (ROOT / "docs" / "images" / "photonics-dimer.png").exists()


@both_cores
def test_metasurface_on_two_ranks(tmp_path):
    saved = np.load(run_alone("metasurface", tmp_path, 2) / "metasurface.npz")
    errors = tutorial_errors.metasurface_errors(saved, saved["wavelengths"], relative=False)
    assert errors["their sum"] < 0.005
    assert max(errors.values()) < 0.02


@pytest.fixture(scope="module")
def composite(tmp_path_factory):
    """The global names of the tutorial on effective permittivities, and its results' folder."""
    folder = tmp_path_factory.mktemp("composite")
    script = copy_tutorial("effective_permittivity", folder)
    return tutorial_errors.run_tutorial(script, folder), folder / "output"


def test_lattice_and_random_islands(composite):
    tutorial, output = composite
    assert "The mesh may mislead" in str(tutorial["caught"][0].message)
    assert_within_one_percent(tutorial_errors.lattice_errors(output))
    assert_random_islands(output)


@pytest.mark.parametrize("place", tutorial_errors.CELL_CENTRES)
def test_obnosov_and_perrins(composite, place):
    tutorial, _ = composite
    assert_within_one_percent(
        tutorial_errors.coefficient_errors(tutorial, tutorial_errors.CELL_CENTRES[place])
    )


@both_cores
def test_own_image_on_two_ranks(tmp_path):
    """Layers across the field have the harmonic mean. With the axes swapped they would not."""
    row = np.repeat(np.uint8([10, 200, 90]), [4, 12, 8])
    Image.fromarray(np.tile(row, (10, 1))).convert("RGB").save(tmp_path / "layers.png")
    arguments = ["--image", "layers.png", "--materials", "200=2.25", "10=Ag", "90=-10+1.5j"]
    output = run_alone("effective_permittivity", tmp_path, 2, *arguments)

    saved = np.load(output / "effective_permittivity.npz")
    silver = johnson_christy("Ag", saved["wavelengths"])
    harmonic_mean = 24 / (4 / silver + 12 / 2.25 + 8 / (-10 + 1.5j))
    np.testing.assert_allclose(saved["of_image"], harmonic_mean, rtol=1e-4)
    assert_within_one_percent(tutorial_errors.lattice_errors(output))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--image", "missing.png"], "No such file"),
        (["--materials", "0=1", "254=Au"], "the image has the grey values [0, 255]"),
        (["--materials", "0=1", "255=gold"], "'255=gold' is not of the form"),
    ],
)
def test_bad_arguments_are_named(tmp_path, capsys, arguments, cause):
    script = copy_tutorial("effective_permittivity", tmp_path)
    with pytest.raises(SystemExit):
        tutorial_errors.run_tutorial(script, tmp_path, *arguments)
    assert cause in capsys.readouterr().err


def stack(path):
    first, second = (Image.new("L", (4, 3), grey) for grey in (0, 255))
    first.save(path, save_all=True, append_images=[second])


def red_and_green_of_one_grey(path):
    Image.fromarray(np.uint8([[(255, 0, 0), (0, 130, 0), (255, 255, 255)]])).save(path)


def mask(path):
    Image.fromarray(np.uint8([[(0, 0, 0, 0), (0, 0, 0, 255), (255,) * 4]])).save(path)


@pytest.mark.parametrize(
    ("save", "cause"),
    [(stack, "2 slices"), (red_and_green_of_one_grey, "3 colours"), (mask, "alpha channel")],
)
def test_an_image_whose_greys_hide_a_phase_is_refused(tmp_path, capsys, save, cause):
    script = copy_tutorial("effective_permittivity", tmp_path)
    save(tmp_path / "image.tif")
    with pytest.raises(SystemExit):
        tutorial_errors.run_tutorial(script, tmp_path, "--image", "image.tif")
    assert cause in capsys.readouterr().err
