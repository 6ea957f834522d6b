"""What a model's file holds for time stepping, besides its step. docs/formats.md describes it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...parameters.names import SELECTORS, Parameters
from ...parameters.options import require_choice, require_integer, require_number
from ..archive import Archive
from ..certificate import ResidualBound
from ..packing import Packer, Reader, pack_parts, unpack_parts
from ..projections import Galerkin
from .certificate import TrajectoryCertificate
from .inputs import Inputs
from .outputs import reads_states
from .parts import TrajectoryParts
from .scheme import Scheme


def pack_trajectory(parts: TrajectoryParts) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a model."""
    scheme, inputs, certificate = parts.scheme, parts.scheme.inputs, parts.certificate
    step = replace(parts.step, notes=parts.notes, why_no_bounds=parts.why_no_bounds)
    header, arrays = pack_parts(step)
    arrays |= {"time.values": inputs.values, "time.start": inputs.start, "time.seeds": parts.seeds}
    packer = Packer(arrays)
    if parts.training_range:
        packer.put("time.training_range", parts.training_range)
    entry = header["time"] = {
        "parameters": len(inputs.parameters.shapes),
        "replaceable": list(inputs.replaceable),
        "updates": scheme.updates.to_json(),
        "initial": scheme.initial.to_json(),
        "certificate": None,
    }
    if certificate:
        bounds = certificate.delta, certificate.stability, certificate.residual
        entry["certificate"] = packer.bounds(*bounds) | {"steady": certificate.steady.to_json()}
        arrays["time.signs"] = certificate.signs
        for index, name in enumerate(parts.outputs):
            if name in certificate.output_norms:
                arrays[f"output{index}.norms"] = certificate.output_norms[name]
    return header, arrays


def unpack_trajectory(archive: Archive, header: dict[str, Any]) -> TrajectoryParts:
    """The inverse of `pack_trajectory`, checking every shape against the header."""
    step, reader, entry = unpack_parts(archive, header), Reader(archive, header), header["time"]
    inputs = _inputs(reader, entry, len(step.lifting))
    updates, initial = (reader.coefficients(entry[name]) for name in ("updates", "initial"))
    seeds, states = reader.array("time.seeds", None, None), inputs.slots - 1
    require_integer("the width of its seeds", seeds.shape[1], step.size + step.reserve)
    counts = states * inputs.slots, states * (len(step.lifting) + len(seeds))
    is_plain = isinstance(step.projection, Galerkin) and not (step.duals or step.certificate)
    if (len(updates), len(initial)) != counts or not is_plain:
        raise ValueError("its time scheme does not fit its step")
    scheme = Scheme(inputs, step.operator, step.load, step.lifting, updates, initial)
    parts = TrajectoryParts(
        scheme,
        step,
        seeds,
        reader.training_range("time.training_range", inputs.parameters),
        why_no_bounds=step.why_no_bounds,
        notes=step.notes,
    )
    if (own := entry["certificate"]) is not None:
        parts = replace(parts, certificate=_certificate(archive, reader, own, parts))
    formulas = [step.operator, step.lifting, updates, initial, step.interpolation_errors]
    formulas += [part.coefficients for item in step.outputs.values() for part in (item, *item.rest)]
    formulas += [parts.certificate.steady] if parts.certificate else []
    if any(column >= inputs.selectors[1].stop for own in formulas for column in own.columns):
        raise ValueError("a formula other than the load's reads the weights of the fixed vectors")
    return parts


def _inputs(reader: Reader, entry: dict[str, Any], fixed: int) -> Inputs:
    shapes, dtype = list(reader.parameters.shapes.items()), reader.parameters.dtype
    end = [name for name, _ in shapes].index(SELECTORS[0])
    count = require_integer("the number of parameters", entry["parameters"], 1, end - 1)
    parameters, names = (
        Parameters(dict(own), dtype) for own in (shapes[:count], shapes[count:end])
    )
    inputs = Inputs(
        parameters,
        names,
        reader.array("time.values", None, len(names.labels)),
        reader.array("time.start", len(names.labels)),
        tuple(require_choice("a signal", name, names.shapes) for name in entry["replaceable"]),
        require_integer("the number of slots", shapes[end][1][0], 2),
    )
    if list(inputs.of_points(fixed).shapes.items()) != shapes or not len(inputs.values):
        raise ValueError("its time steps do not fit its parameters")
    return inputs


def _certificate(
    archive: Archive, reader: Reader, entry: dict[str, Any], parts: TrajectoryParts
) -> TrajectoryCertificate:
    step, steady = parts.step, reader.coefficients(entry["steady"])
    norms = {
        name: archive.array(f"output{index}.norms", (len(output.factors),), "real")
        for index, (name, output) in enumerate(step.outputs.items())
        if output.is_linear and not reads_states(output, parts.scheme)
    }
    residual = ResidualBound(
        reader.residual("certificate", step.size, len(step.load)),
        require_number("epsilon", entry["epsilon"], below=1),
        require_number("accuracy", entry["accuracy"]),
    )
    return TrajectoryCertificate(
        require_number("delta", entry["delta"], positive=True, below=1),
        reader.stability(entry, require_integer("the number of steady terms", len(steady), 1)),
        steady,
        residual,
        archive.array("time.signs", (len(step.operator),), "integer"),
        norms,
    )
