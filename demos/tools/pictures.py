"""Off-screen pictures with PyVista. Fields are gathered on rank 0, which draws them."""

import math
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pyvista
from dolfinx import fem, plot

from tools.command_line import COMM

_PANEL = 460  # pixels
_COLUMNS = 4

pyvista.vtk_verbosity("error")  # without a display VTK warns before it turns to EGL


def gather(field: fem.Function) -> pyvista.UnstructuredGrid | None:
    """Return a Lagrange or DG0 function as a grid with "values" on rank 0, and None elsewhere."""
    V = field.function_space
    mesh = V.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    if V.element.basix_element.degree == 0:
        own = plot.vtk_mesh(mesh, entities=cells), field.x.array.real[V.dofmap.list[cells, 0]]
    else:
        own = plot.vtk_mesh(V, cells), field.x.array.real
    parts = COMM.gather(own)
    if parts is None:
        return None
    grids = []
    for arrays, values in (part for part in parts if len(part[0][1])):
        grids.append(grid := pyvista.UnstructuredGrid(*arrays))
        data = grid.cell_data if V.element.basix_element.degree == 0 else grid.point_data
        data["values"] = values
    return pyvista.merge(grids)


def colours(grid: pyvista.DataSet, title: str) -> dict:
    """Return the options of `add_mesh` for a signed field: blue below zero, red above."""
    limit = float(np.abs(grid["values"]).max()) or 1.0
    bar = {"title": title, "n_labels": 2, "fmt": "%.2g", "vertical": False, "color": "black"}
    bar |= {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "height": 0.11}
    bar |= {"title_font_size": 18, "label_font_size": 16}
    return {"scalars": "values", "cmap": "RdBu_r", "clim": (-limit, limit), "scalar_bar_args": bar}


def window(panels: int) -> pyvista.Plotter:
    """Return an off-screen window with room for some panels."""
    columns = min(_COLUMNS, panels)
    rows = math.ceil(panels / columns)
    pixels = [_PANEL * columns, int(1.12 * _PANEL * rows)]
    return pyvista.Plotter(shape=(rows, columns), window_size=pixels, off_screen=True, border=False)


def middle_slice(grid: pyvista.UnstructuredGrid) -> pyvista.DataSet:
    """Cut a grid just beside its middle plane, so that the cut runs along no face of a cell."""
    if "values" in grid.cell_data:  # VTK loses the cell data of curved cells in a slice
        grid = grid.shrink(0.999).cell_data_to_point_data()
    return grid.slice("z", origin=np.add(grid.center, [0, 0, 1e-4 * grid.length]))


def draw(path: Path, fields: dict[str, fem.Function]) -> None:
    """Draw fields side by side, each with its own colour scale; in 3D, on the middle plane."""
    grids = {title: gather(field) for title, field in fields.items()}
    if COMM.rank > 0:
        return
    plotter = window(len(grids))
    plotter.disable_anti_aliasing()  # it is slow without a graphics card, and flat panels need none
    for i, (title, grid) in enumerate(grids.items()):
        if grid.bounds[5] > grid.bounds[4]:
            grid = middle_slice(grid)
        plotter.subplot(*divmod(i, plotter.shape[1]))
        plotter.add_mesh(grid, lighting=False, **colours(grid, title))
        plotter.add_mesh(grid.outline(), color="black")
        plotter.view_xy()
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = 0.62 * np.ptp(grid.points, axis=0).max()
        plotter.camera.SetWindowCenter(0, -0.13)
    plotter.screenshot(path)
    plotter.close()
