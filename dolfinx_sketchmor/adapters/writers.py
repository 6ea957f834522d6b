"""Functions written for ParaView with DOLFINx's own writers."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import basix
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from ..distributed.ranks import collectively
from .internals import has_vtx_writer, is_real_element
from .space import Field, Space, subfunction


def write_series(
    path: str | os.PathLike[str], space: Space, series: Iterable[tuple[float, list[fem.Function]]]
) -> None:
    """Write a time step for each time and list of blocks, with an array for each field.

    A file holds one mesh. Those of any further meshes have their first block's number appended.
    """
    path = Path(path)
    if path.suffix not in (".pvd", ".bp"):
        raise ValueError(f"path is {str(path)!r}. End it in .pvd (VTK) or .bp (VTX).")
    if path.suffix == ".bp" and not has_vtx_writer():
        raise ValueError(
            f"path is {str(path)!r}, but this DOLFINx was built without ADIOS2, which writes .bp "
            "files. End it in .pvd."
        )
    by_mesh: dict[Mesh, list[Field]] = {}
    for field in space.fields():
        if field.block < len(space.shown):
            by_mesh.setdefault(field.V.mesh, []).append(field)
    targets = {mesh: _targets(fields, space.is_blocked) for mesh, fields in by_mesh.items()}
    is_vtx = path.suffix == ".bp"
    # A writer that cannot open its files may abort the job.
    with collectively(space.comm):
        folder = path if is_vtx else path.parent
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(
                f"path is {str(path)!r}, which cannot be written. Choose another."
            )
    with ExitStack() as stack:
        writers: dict[Mesh, Any] = {}
        for mesh, fields in by_mesh.items():
            own = path.with_stem(f"{path.stem}_{fields[0].block}") if writers else path
            writer = (
                io.VTXWriter(mesh.comm, own, targets[mesh])
                if is_vtx
                else io.VTKFile(mesh.comm, own, "w")
            )
            writers[mesh] = stack.enter_context(writer)
        for step, functions in series:
            for mesh, writer in writers.items():
                for target, field in zip(targets[mesh], by_mesh[mesh], strict=True):
                    _interpolate(subfunction(functions[field.block], field.V), target)
                if is_vtx:
                    writer.write(step)
                else:
                    writer.write_function(targets[mesh], step)


def _targets(fields: list[Field], is_blocked: bool) -> list[fem.Function]:
    """The writers take Lagrange functions that share one element, up to its shape."""
    elements = [field.V.ufl_element() for field in fields]
    if any(element.is_quadrature for element in elements):
        raise ValueError("A quadrature element has no values between its points. Project it first.")
    continuous = all(
        is_real_element(element)
        or (element.element_family == basix.ElementFamily.P and not element.discontinuous)
        for element in elements
    )
    family = "Lagrange" if continuous else "Discontinuous Lagrange"
    degree = max(1, *(element.embedded_superdegree for element in elements))
    return [
        fem.Function(
            fem.functionspace(V.mesh, (family, degree, tuple(V.value_shape))),
            name="_".join(map(str, ["u", *[block] * is_blocked, *V.component()])),
        )
        for block, V, _ in fields
    ]


def _interpolate(source: fem.Function, target: fem.Function) -> None:
    if source.ufl_element().is_symmetric:  # It has fewer components than its values.
        points = target.function_space.element.interpolation_points
        target.interpolate(fem.Expression(source, points, comm=target.function_space.mesh.comm))
    else:
        target.interpolate(source)
