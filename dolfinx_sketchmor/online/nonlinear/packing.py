"""A nonlinear model as a header and arrays. docs/formats.md describes them."""

from typing import Any

import numpy as np

from ...formulas.coefficients import Coefficients
from ...parameters.options import require_choice, require_integer, require_number
from ..archive import Archive
from ..packing import (
    MAX_PARAMETERS,
    MAX_SIZE,
    BaseReader,
    Packer,
    pack_names,
    text,
)
from .anchors import Anchors
from .course import Course
from .integrals import Flux, Functional, Patch
from .newton import Equations
from .parts import FieldNorms, NonlinearParts, Output

_FORMULAS = ("lifting", "initial", "updates")


def pack_nonlinear(parts: NonlinearParts) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a model."""
    course = parts.course
    arrays = {
        "course.inputs": course.inputs,
        "course.start": course.start,
        "anchors.mu": parts.anchors.mu,
        "anchors.coordinates": parts.anchors.coordinates,
        "norms.fields": parts.norms.fields,
        "norms.lifting_grams": parts.norms.lifting_grams,
        "units": (parts.wider or parts.projection).units,
    }
    if parts.training_range:
        Packer(arrays).put("training_range", parts.training_range)

    def functional(prefix: str, own: Functional) -> dict[str, Any]:
        arrays.update({f"{prefix}.loads": own.loads, f"{prefix}.matrices": own.matrices})
        patches = []
        for index, patch in enumerate(own.patches):
            tables = {"fields": patch.fields, "trials": patch.trials, "tests": patch.tests}
            arrays.update({f"{prefix}.patch{index}.{key}": item for key, item in tables.items()})
            patches.append({"flux": patch.flux.formulas.to_json(), "slots": [*patch.flux.slots]})
        formulas = {"phi": own.phi.to_json(), "theta": own.theta.to_json()}
        return formulas | {"slots": own.slots.tolist(), "patches": patches}

    def equations(prefix: str, own: Equations) -> dict[str, Any]:
        return functional(prefix, own.residual) | {"orientation": own.orientation}

    outputs = [
        functional(f"output{index}", own) | {"name": name, "error": error, "scale": scale}
        for index, (name, (own, error, scale)) in enumerate(parts.outputs.items())
    ]
    header = pack_names(parts.parameters)
    return header | {
        "size": parts.size,
        "reserve": parts.reserve if parts.wider else None,
        "interpolation_errors": parts.interpolation_errors.to_json(),
        "interpolation_tolerance": parts.interpolation_tolerance,
        "outputs": outputs,
        "notes": list(parts.notes.items()),
        "nonlinear": {
            **{name: getattr(course, name).to_json() for name in _FORMULAS},
            "owners": course.owners.tolist(),
            "states": course.states,
            "floor": parts.floor,
            "residual": equations("residual", parts.projection),
            "wider": equations("wider", parts.wider) if parts.wider else None,
        },
    }, arrays


def unpack_nonlinear(archive: Archive, header: dict[str, Any]) -> NonlinearParts:
    """The inverse of `pack_nonlinear`, checking every shape against the header."""
    reader, entry, reserve = _Reader(archive, header), header["nonlinear"], header["reserve"]
    widest = reader.size + require_integer("the reserve", reserve or 0, 0, MAX_SIZE)
    units, liftings = archive.array("units", (widest,), "real"), len(reader.course.lifting)
    if not (units > 0).all():
        raise ValueError("its units are not positive")

    def equations(name: str, size: int) -> Equations:
        orientation = require_choice("an orientation", entry[name]["orientation"], (-1, 0, 1))
        return Equations(
            reader.functional(name, entry[name], size, size), units[:size], orientation
        )

    outputs = {
        text(own["name"]): Output(
            reader.functional(f"output{index}", own, widest, 1),
            *(require_number("an error", own[key]) for key in ("error", "scale")),
        )
        for index, own in enumerate(header["outputs"])
    }
    if len(outputs) != len(header["outputs"]):
        raise ValueError("two outputs have the same name")
    mu = reader.array("anchors.mu", None, len(reader.parameters.labels))
    grams = reader.array("norms.lifting_grams", None, liftings, liftings)
    fields = archive.array("norms.fields", (widest,), "integer")
    require_integer("the number of fields", len(grams), 1, MAX_SIZE)
    if ((fields < 0) | (fields >= len(grams))).any():
        raise ValueError("a basis vector lies in none of its fields")
    return NonlinearParts(
        reader.course,
        equations("residual", reader.size),
        None if reserve is None else equations("wider", widest),
        Anchors(mu, reader.array("anchors.coordinates", len(mu), widest)),
        FieldNorms(fields, grams),
        reader.coefficients(header["interpolation_errors"]),
        require_number("a tolerance", header["interpolation_tolerance"]),
        outputs,
        require_number("an error", entry["floor"]),
        reader.training_range("training_range", reader.parameters),
        {text(label): text(note) for label, note in header["notes"]},
    )


class _Reader(BaseReader):
    def __init__(self, archive: Archive, header: dict[str, Any]) -> None:
        super().__init__(archive, header)
        entry, start = header["nonlinear"], self.array("course.start", None)
        require_integer("the number of inputs", len(start), 0, MAX_PARAMETERS)
        self.labels = [*self.labels, *["input"] * len(start)]
        self._states = require_integer("the number of states", entry["states"], 0, MAX_SIZE)
        lifting, initial, updates = (self.coefficients(entry[name]) for name in _FORMULAS)
        inputs, owners = self.array("course.inputs", None, len(start)), self._slots(entry["owners"])
        has_time = bool(len(start) and len(inputs))
        fits = (has_time if self._states else inputs.shape == (1, 0)) and owners.all()
        if not fits or (len(updates), len(owners)) != (
            self._states**2 + self._states,
            len(initial),
        ):
            raise ValueError("its time steps do not fit its states")
        parts = lifting, initial, owners, updates, self._states
        self.course = Course(self.parameters, inputs, start, *parts)

    def _slots(self, given: list[Any]) -> np.ndarray:
        return np.array([require_integer("a slot", own, 0, self._states) for own in given], int)

    def functional(self, prefix: str, entry: dict[str, Any], size: int, rows: int) -> Functional:
        phi, theta = (self.coefficients(entry[name]) for name in ("phi", "theta"))
        slots, width = self._slots(entry["slots"]), self.course.fixed + size
        require_integer("the number of slots", len(slots), len(theta), len(theta))
        patches = (
            self._patch(f"{prefix}.patch{index}", own, width, rows)
            for index, own in enumerate(entry["patches"])
        )
        loads = self.array(f"{prefix}.loads", len(phi), rows)
        matrices = self.array(f"{prefix}.matrices", len(theta), width, rows)
        return Functional(phi, loads, theta, matrices, slots, tuple(patches))

    def _patch(self, prefix: str, entry: dict[str, Any], width: int, rows: int) -> Patch:
        fields, slots = self.array(f"{prefix}.fields", None, None), self._slots(entry["slots"])
        require_integer("the number of points", len(fields), 1)
        if (np.diff(slots) < 0).any():
            raise ValueError("the leaves of a flux are not in the order of their slots")
        labels = [*self.labels, *["leaf"] * len(slots), *["field"] * fields.shape[1]]
        formulas = Coefficients.from_json(entry["flux"], labels, self.parameters.dtype)
        require_integer("the number of fluxes", len(formulas), 1)
        return Patch(
            Flux(formulas, len(self.labels), tuple(slots.tolist())),
            fields,
            self.array(f"{prefix}.trials", len(slots), len(fields), width),
            self.array(f"{prefix}.tests", len(fields), len(formulas), rows),
        )
