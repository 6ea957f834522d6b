"""Functions written for ParaView with DOLFINx's own writers."""

import os
from collections.abc import Iterable
from pathlib import Path

import basix
from dolfinx import fem, io

from ..distributed.ranks import collectively
from .internals import has_vtx_writer
from .space import Space, subfunction


def write_series(
    path: str | os.PathLike[str], space: Space, series: Iterable[fem.Function]
) -> None:
    """Write one time step for each Function, and one array for each field of a mixed space."""
    path, mesh = Path(path), space.V.mesh
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"path is {str(path)!r}. End it in .pvd (VTK) or .bp (VTX).")
    if path.suffix == ".bp" and not has_vtx_writer():
        raise ValueError(
            f"path is {str(path)!r}, but this DOLFINx was built without ADIOS2, which writes .bp "
            "files. End it in .pvd."
        )
    fields = [field for field, _ in space.fields()]
    elements = [field.ufl_element() for field in fields]
    if any(element.is_quadrature for element in elements):
        raise ValueError("A quadrature element has no values between its points. Project it first.")
    # The writers take Lagrange functions that share one element, up to its shape.
    continuous = all(
        element.element_family == basix.ElementFamily.P and not element.discontinuous
        for element in elements
    )
    family = "Lagrange" if continuous else "Discontinuous Lagrange"
    degree = max(1, *(element.embedded_superdegree for element in elements))
    targets = [
        fem.Function(
            fem.functionspace(mesh, (family, degree, tuple(field.value_shape))),
            name="u" + "".join(f"_{index}" for index in field.component()),
        )
        for field in fields
    ]
    is_vtx = path.suffix == ".bp"
    # A writer that cannot open its files may abort the job.
    with collectively(space.comm):
        folder = path if is_vtx else path.parent
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(
                f"path is {str(path)!r}, which cannot be written. Choose another."
            )
    writer = io.VTXWriter(mesh.comm, path, targets) if is_vtx else io.VTKFile(mesh.comm, path, "w")
    with writer:
        for step, function in enumerate(series):
            for target, field in zip(targets, fields, strict=True):
                _interpolate(subfunction(function, field), target)
            if is_vtx:
                writer.write(step)
            else:
                writer.write_function(targets, step)


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    if source.ufl_element().is_symmetric:  # It has fewer components than its values.
        points = target.function_space.element.interpolation_points
        target.interpolate(fem.Expression(source, points, comm=target.function_space.mesh.comm))
    else:
        target.interpolate(source)
