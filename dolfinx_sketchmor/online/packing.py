"""The terms of a model as a header and arrays. docs/formats.md describes them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..formulas.coefficients import Coefficients
from ..parameters.names import Parameters, TrainingRange
from ..parameters.options import require_choice, require_integer, require_number
from .archive import MAX_NAME_LENGTH, Archive
from .certificate import Certificate, ResidualBound
from .conditions import Condition, Conditions
from .error_estimate import ErrorScales
from .outputs import LINEAR, QUADRATIC, Correction, Dual, Output
from .parts import ModelParts
from .projections import PROJECTIONS, Galerkin, MinimalResidual, Projection
from .residual import SketchedResidual
from .stability import CoercivityBound, GivenStability, Stability

MAX_PARAMETERS = 100_000
MAX_SIZE = 20_000
MAX_AXES = 32

_COEFFICIENT_LISTS = ("operator", "load", "lifting", "interpolation_errors")
# Spelled out, so that a new or renamed attribute cannot change the format by accident.
_MEASURED_SCALES = ("interpolation_gains", "round_off")
_ARRAYS: dict[type, tuple[str, ...]] = {
    CoercivityBound: ("lower", "upper", "hermitian", "anchors", "constants"),
    Correction: ("matrices", "loads"),
    ErrorScales: ("gram", "lifting_gram"),
    Galerkin: ("matrices", "loads"),
    Output: ("factors",),
    SketchedResidual: ("images", "loads"),
    TrainingRange: ("lower", "upper"),
}


class Packer:
    """Puts the pieces of a model into `arrays`."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self._arrays = arrays

    def put(self, prefix: str, item: Any) -> None:
        """Its arrays, under their names."""
        self._arrays |= {f"{prefix}.{name}": getattr(item, name) for name in _ARRAYS[type(item)]}

    def projection(self, prefix: str, projection: Projection) -> dict[str, Any]:
        """The same, and its entry of the header."""
        if isinstance(projection, MinimalResidual):
            self.put(prefix, projection.residual)
            return {"name": projection.name}
        self.put(prefix, projection)
        return {"name": projection.name, "hermitian": projection.hermitian}

    def bounds(self, delta: float, stability: Stability, residual: ResidualBound) -> dict[str, Any]:
        """Likewise for what every certificate has."""
        entry = {"delta": delta, "epsilon": residual.epsilon, "accuracy": residual.accuracy}
        self.put("certificate", residual.sketch)
        if isinstance(stability, GivenStability):
            return entry | {"stability": stability.name, "formula": stability.formula.to_json()}
        self.put("stability", stability)
        return entry | {"stability": stability.name}


def pack_names(parameters: Parameters) -> dict[str, Any]:
    """Their entries of a header."""
    shapes = [[name, list(shape)] for name, shape in parameters.shapes.items()]
    return {"parameters": shapes, "scalar_type": parameters.dtype.name}


def pack_conditions(conditions: Conditions) -> dict[str, Any]:
    """Likewise, if there are any."""
    messages = [[*own[1:]] for own in conditions]
    entry = {"formulas": conditions.formulas.to_json(), "messages": messages}
    return {"conditions": entry} if conditions else {}


def pack_parts(parts: ModelParts) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a model."""
    arrays, widest = {"load_scales": parts.load_scales}, parts.wider or parts
    packer = Packer(arrays)
    put, put_projection = packer.put, packer.projection
    header: dict[str, Any] = {
        **pack_names(parts.parameters),
        "size": parts.size,
        "reserve": parts.reserve if parts.wider else None,
        **{name: getattr(parts, name).to_json() for name in _COEFFICIENT_LISTS},
        "interpolation_tolerance": parts.interpolation_tolerance,
        "projection": put_projection("projection", widest.projection),
        "outputs": [],
        "certificate": None,
        "why_no_bounds": parts.why_no_bounds,
        "notes": list(parts.notes.items()),
        **pack_conditions(parts.conditions),
    }
    put("estimator", widest.estimator)
    if scales := widest.scales:
        put("scales", scales)
        measured = {name: getattr(scales, name) for name in _MEASURED_SCALES}
        arrays |= {f"scales.{name}": value for name, value in measured.items() if value is not None}
    if parts.training_range:
        put("training_range", parts.training_range)
    if parts.checked_on_cuts is not None:
        arrays["checked_on_cuts"] = parts.checked_on_cuts
    certificate = parts.certificate
    for index, (name, output) in enumerate(widest.outputs.items()):
        prefix = f"output{index}"
        entry: dict[str, Any] = {"name": name, "linear": output.is_linear, "dual": None}
        entry["coefficients"] = output.coefficients.to_json()
        header["outputs"].append(entry)
        put(prefix, output)
        for number, part in enumerate(output.rest):
            own = {"conjugated": list(part.places), "coefficients": part.coefficients.to_json()}
            entry.setdefault("rest", []).append(own)
            put(f"{prefix}.rest{number}", part)
        if dual := widest.duals.get(name):
            entry["dual"] = put_projection(f"{prefix}.projection", dual.projection)
            entry["dual"]["size"] = len(dual.estimator.images)
            put(f"{prefix}.estimator", dual.estimator)
            put(f"{prefix}.correction", dual.correction)
        if certificate and output.is_linear:
            put(f"{prefix}.certificate", certificate.duals[name].sketch)
        if certificate and name in certificate.corrections:
            put(f"{prefix}.classical", certificate.corrections[name])
    if certificate:
        bounds = certificate.delta, certificate.stability, certificate.primal
        header["certificate"] = packer.bounds(*bounds)
    return header, arrays


def unpack_parts(archive: Archive, header: dict[str, Any]) -> ModelParts:
    """The inverse of `pack_parts`, checking every shape against the header."""
    reader = Reader(archive, header)
    reserve = header["reserve"] if archive.version > 2 else None
    size, load_count = (
        _size(reader.size + _size(0 if reserve is None else reserve)),
        len(reader.lists["load"]),
    )
    outputs, duals = {}, {}
    for index, entry in enumerate(header["outputs"]):
        prefix, name = f"output{index}", text(entry["name"])
        outputs[name] = reader.output(prefix, entry, size)
        if entry["dual"] is not None:
            counts = _size(entry["dual"]["size"]), len(outputs[name].coefficients)
            duals[name] = Dual(
                reader.projection(f"{prefix}.projection", entry["dual"], *counts),
                reader.residual(f"{prefix}.estimator", *counts),
                reader.correction(f"{prefix}.correction", counts[0], size),
            )
    if len(outputs) != len(header["outputs"]):
        raise ValueError("two outputs have the same name")
    parts = ModelParts(
        parameters=reader.parameters,
        operator=reader.lists["operator"],
        load=reader.lists["load"],
        lifting=reader.lists["lifting"],
        load_scales=archive.array("load_scales", (load_count,), "real"),
        projection=reader.projection("projection", header["projection"], size, load_count),
        estimator=reader.residual("estimator", size, load_count),
        outputs=outputs,
        duals=duals,
        training_range=reader.training_range("training_range", reader.parameters),
        interpolation_errors=reader.lists["interpolation_errors"],
        interpolation_tolerance=require_number("a tolerance", header["interpolation_tolerance"]),
        why_no_bounds=text(header["why_no_bounds"]),
        checked_on_cuts=reader.checked_on_cuts(),
        scales=reader.scales(size, len(outputs)) if "scales.gram" in archive else None,
        conditions=reader.conditions(header.get("conditions")),
        notes={text(label): text(note) for label, note in header["notes"]},
    )
    if reserve is not None:
        if parts.scales is None or not size:
            raise ValueError("its reserve has no norms")
        parts = replace(parts.first(reader.size), wider=parts)
    return replace(parts, certificate=reader.certificate(header["certificate"], outputs, duals))


class BaseReader:
    """Reads what every kind of model has. Formulas may read a column for each of the `labels`."""

    def __init__(self, archive: Archive, header: dict[str, Any]) -> None:
        self._archive = archive
        self.parameters = _parameters(header)
        self.size, self.labels = _size(header["size"]), self.parameters.labels

    def coefficients(self, data: dict[str, Any]) -> Coefficients:
        return Coefficients.from_json(data, self.labels, self.parameters.dtype)

    def array(self, name: str, *shape: int | None) -> np.ndarray:
        array = self._archive.array(name, shape)
        if array.dtype != self.parameters.dtype:
            raise ValueError(f"{name} is {array.dtype} in a {self.parameters.dtype} model")
        return np.ascontiguousarray(array)

    def conditions(self, entry: dict[str, Any] | None) -> Conditions:
        if entry is None:
            return Conditions()
        pairs = zip(self.coefficients(entry["formulas"]), entry["messages"], strict=True)
        return Conditions(
            Condition(formula, text(message), require_choice("refuses", refuses, (True, False)))
            for formula, (message, refuses) in pairs
        )

    def training_range(self, prefix: str, parameters: Parameters) -> TrainingRange | None:
        if f"{prefix}.lower" not in self._archive:
            return None
        shape = (len(parameters.labels) * (2 if parameters.dtype.kind == "c" else 1),)
        names = f"{prefix}.lower", f"{prefix}.upper"
        return TrainingRange(*(self._archive.array(name, shape, "real") for name in names))


class Reader(BaseReader):
    """Reads the pieces of a linear model, each in the shape that the rest implies."""

    def __init__(self, archive: Archive, header: dict[str, Any]) -> None:
        super().__init__(archive, header)
        self.lists = {name: self.coefficients(header[name]) for name in _COEFFICIENT_LISTS}
        self._terms = require_integer("the number of terms", len(self.lists["operator"]), 1)

    def output(self, prefix: str, entry: dict[str, Any], size: int) -> Output:
        def part(name: str, own: dict[str, Any], places: Any) -> Output:
            coefficients = self.coefficients(own["coefficients"])
            places = tuple(require_choice("conjugated", flag, (True, False)) for flag in places)
            degree = require_integer("the degree of an output", len(places), 0, 2)
            axes = (len(self.lists["lifting"]) + size,) * degree
            factors = self.array(f"{name}.factors", len(coefficients), *axes)
            return Output(coefficients, factors, places)

        is_linear = require_choice("linear", entry["linear"], (True, False))
        rest = tuple(
            part(f"{prefix}.rest{number}", own, own["conjugated"])
            for number, own in enumerate(entry.get("rest", ()))
        )
        return replace(part(prefix, entry, LINEAR if is_linear else QUADRATIC), rest=rest)

    def residual(self, prefix: str, size: int, load_count: int) -> SketchedResidual:
        loads = self.array(f"{prefix}.loads", load_count, None)
        rows = require_integer(f"the width of {prefix}", loads.shape[1], 1, 1000 * MAX_SIZE)
        return SketchedResidual(self.array(f"{prefix}.images", size, self._terms, rows), loads)

    def projection(self, prefix: str, entry: dict[str, Any], size: int, loads: int) -> Projection:
        name = require_choice("the projection", entry["name"], PROJECTIONS)
        if name == MinimalResidual.name:
            return MinimalResidual(self.residual(prefix, size, loads))
        return Galerkin(
            name,
            self.array(f"{prefix}.matrices", self._terms, size, size),
            self.array(f"{prefix}.loads", loads, size),
            require_choice("hermitian", entry["hermitian"], (True, False)),
        )

    def correction(self, prefix: str, dual_size: int, size: int) -> Correction:
        return Correction(
            self.array(f"{prefix}.matrices", self._terms, dual_size, size),
            self.array(f"{prefix}.loads", len(self.lists["load"]), dual_size),
        )

    def scales(self, size: int, outputs: int) -> ErrorScales:
        archive, liftings = self._archive, len(self.lists["lifting"])
        names = [f"scales.{name}" for name in _MEASURED_SCALES]
        return ErrorScales(
            self.array("scales.gram", size, size),
            self.array("scales.lifting_gram", liftings, liftings),
            *(
                archive.array(name, (1 + outputs,), "real") if name in archive else None
                for name in names
            ),
        )

    def checked_on_cuts(self) -> np.ndarray | None:
        if "checked_on_cuts" not in self._archive:
            return None
        return self.array("checked_on_cuts", None, len(self.parameters.labels))

    def certificate(
        self, entry: dict[str, Any] | None, outputs: dict[str, Output], duals: dict[str, Dual]
    ) -> Certificate | None:
        if entry is None:
            return None
        epsilon = require_number("epsilon", entry["epsilon"], below=1)
        accuracy = require_number("accuracy", entry["accuracy"])

        def bound(prefix: str, size: int, load_count: int) -> ResidualBound:
            return ResidualBound(self.residual(prefix, size, load_count), epsilon, accuracy)

        bounds, corrections = {}, {}
        for index, (name, output) in enumerate(outputs.items()):
            size = len(duals[name].estimator.images) if name in duals else 0
            if output.is_linear:
                bounds[name] = bound(f"output{index}.certificate", size, len(output.factors))
            if f"output{index}.classical.loads" in self._archive:
                corrections[name] = self.correction(f"output{index}.classical", size, self.size)
        return Certificate(
            require_number("delta", entry["delta"], positive=True, below=1),
            self.stability(entry, self._terms),
            bound("certificate", self.size, len(self.lists["load"])),
            bounds,
            corrections,
        )

    def stability(self, entry: dict[str, Any], count: int) -> Stability:
        name = require_choice("stability", entry["stability"], ("given", "min-theta", "scm"))
        if name == "given":
            formula = self.coefficients(entry["formula"])
            require_integer("the number of stability formulas", len(formula), 1, 1)
            return GivenStability(formula)
        read, terms, ends = self._archive.array, (count,), ("lower", "upper")
        anchors = read("stability.anchors", (None if name == "scm" else 1, *terms), "real")
        lower, upper = (read(f"stability.{end}", terms, "real", name == "scm") for end in ends)
        is_interval = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not is_interval.all() or not len(anchors) or not anchors.any(axis=1).all():
            raise ValueError("the stability bound is malformed")
        hermitian = read("stability.hermitian", terms, "integer").astype(bool)
        constants = read("stability.constants", (len(anchors),), "real")
        return CoercivityBound(name, lower, upper, hermitian, anchors, constants)


def _parameters(header: dict[str, Any]) -> Parameters:
    shapes = {
        text(name): tuple(require_integer("a length", n, 1, MAX_PARAMETERS) for n in shape)
        for name, shape in header["parameters"]
    }
    if len(shapes) != len(header["parameters"]):
        raise ValueError("two parameters have the same name")
    for name, shape in shapes.items():
        require_integer("the length of a name", len(name), 1, MAX_NAME_LENGTH)
        require_integer("the number of axes", len(shape), 0, MAX_AXES)
    count = sum(map(math.prod, shapes.values()))
    require_integer("the number of parameters", count, 1, MAX_PARAMETERS)
    dtype = require_choice("scalar_type", header["scalar_type"], ("float64", "complex128"))
    return Parameters(shapes, dtype)


def _size(value: Any) -> int:
    return require_integer("a basis size", value, 0, MAX_SIZE)


def text(value: Any) -> str:
    """The value, if it is a string."""
    if not isinstance(value, str):
        raise ValueError(f"{value!r:.40} is not text")
    return value
