"""Tells whether stored or received data belong to this problem, on any number of ranks.

Fingerprints are stored, so they hold what a problem *is* and not how this release writes it:
coefficients are compared by their values, and tensors by their action on fixed functions.
docs/storage.md describes them. A change to `_probe_values` needs a new format version.
"""

import copy
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..online.coefficients import Coefficients
from ..online.expressions import ONE, Expression, apply, fold
from ..online.parameters import Parameters
from ..system.affine import AffineSystem
from ..system.arrays import SCALAR, multiply
from ..system.parallel import summed
from ..system.terms import AffineSum
from .sketcher import Sketcher

_TOLERANCE = 1e-8
_RANDOM_POINTS = 48
_MAX_NUMBERS = 64
# The stored name of each aspect and its name for people, in the order of comparison.
_ASPECTS = {
    "scalar_type": "scalar type",
    "mesh": "mesh",
    "space": "function space",
    "parameters": "set of parameters",
    "inner_product": "inner product or function space",
    "dirichlet_dofs": "set of boundary conditions",
    "lifting": "set of boundary conditions",
    "operator": "form a",
    "load": "form L",
    "outputs": "set of outputs",
}


class Numbering(Protocol):
    """Names for the dofs that do not depend on the partition."""

    keys: np.ndarray

    def to_portable(self, owned: np.ndarray) -> np.ndarray:
        """The value of each key, from the owned entries; vectors are columns."""

    def from_portable(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `to_portable`."""

    def geometry_digest(self) -> np.ndarray:
        """A few numbers that change with the mesh."""


def _probe_values(numbering: Numbering) -> np.ndarray:
    """Two irregular numbers in [-1, 1) for each key."""
    keys = numbering.keys.astype(np.uint64)
    mixed = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.column_stack([mixed >> np.uint64(32), mixed & np.uint64(0xFFFFFFFF)]) / 2**31 - 1


def _probes(numbering: Numbering) -> np.ndarray:
    """Two irregular functions that are the same on any partition, as a block."""
    return numbering.from_portable(_probe_values(numbering)).T.astype(SCALAR)


def theta_digest(sketcher: Sketcher, numbering: Numbering) -> np.ndarray:
    """Θ of a fixed function. It changes with the seed, and for P-SRHT with the partition."""
    return sketcher.embed(_probes(numbering)[:1])[0]


def same_theta(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two results of `theta_digest` agree."""
    if first.shape != second.shape:
        return False
    return bool(np.linalg.norm(first - second) <= _TOLERANCE * np.linalg.norm(first))


def _measures(system: AffineSystem, products: np.ndarray, floors: Any = 0.0) -> list[list[float]]:
    """For each distributed row: its sum's real and imaginary part, and a size to compare by."""
    totals = summed(system.comm, products.sum(axis=1))
    sizes = np.sqrt(summed(system.comm, (np.abs(products) ** 2).sum(axis=1))) + floors
    return np.column_stack([totals.real, totals.imag, sizes]).tolist()


def function_measures(system: AffineSystem, numbering: Numbering, block: Any) -> list[list[float]]:
    """A few numbers for each of some functions, the same on any partition."""
    weights = _probe_values(numbering)[:, 0]
    products = (numbering.to_portable(vector[:, None]).T * weights for vector in block)
    return [row for each in products for row in _measures(system, each)]


def fingerprint(system: AffineSystem, numbering: Numbering) -> dict[str, Any]:
    """For each aspect of the problem: facts, measures and coefficients, where it has them."""
    left, right = _probes(numbering)
    fixed = ~system.layout.free

    def of_matrices(matrices: Any) -> list[list[float]]:
        images = (multiply([matrix], right[None])[0] for matrix in matrices)
        return [row for image in images for row in _measures(system, image * left)]

    def of_sum(terms: AffineSum, measures: list[list[float]]) -> dict[str, Any]:
        return {"coefficients": _without_tables(terms.coefficients).to_json(), "measures": measures}

    def of_output(name: str, terms: AffineSum) -> dict[str, Any]:
        if name in system.quadratic:
            return of_sum(terms, of_matrices(terms.tensors)) | {"facts": [name, "quadratic"]}
        measures = _measures(system, system.vectors(terms) * left)
        return of_sum(terms, measures) | {"facts": [name, "linear"]}

    # A lifted load may cancel to round-off, which differs between partitions.
    noise = system.load_scales * system.inner_product.accuracy / (100 * _TOLERANCE)
    boundary_values = system.vectors(system.lifting) * fixed
    shapes = system.parameters.shapes
    return {
        "scalar_type": {"facts": SCALAR.name},
        "mesh": {"measures": [[value, 0, value] for value in numbering.geometry_digest().tolist()]},
        "space": {"facts": [int(system.layout.size), int(system.layout.block_size)]},
        "parameters": {"facts": [[name, list(shape)] for name, shape in shapes.items()]},
        "inner_product": {"measures": of_matrices([system.inner_product.matrix])},
        "dirichlet_dofs": {"measures": function_measures(system, numbering, [right * fixed])},
        "lifting": of_sum(system.lifting, function_measures(system, numbering, boundary_values)),
        "operator": of_sum(system.operator, of_matrices(system.operator.tensors)),
        "load": of_sum(system.load, _measures(system, system.vectors(system.load) * left, noise)),
        "outputs": [of_output(name, terms) for name, terms in system.outputs.items()],
    }


def _without_tables(coefficients: Coefficients) -> Coefficients:
    """Each interpolation weight as 1: they are badly conditioned, and the tensors imply them."""

    def visit(node: Expression, operands: list[Expression]) -> Expression:
        if node.op == "entry":
            return ONE
        return node if tuple(operands) == node.args else apply(node.op, *operands)

    return Coefficients(fold(coefficients, visit))


def first_difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first aspect in which two fingerprints differ, if any."""
    parameters = _parameters(ours)
    for key, aspect in _ASPECTS.items():
        own, other = ([item[key]] if key != "outputs" else item[key] for item in (ours, theirs))
        if len(own) != len(other):
            return aspect
        for first, second in zip(own, other, strict=True):
            if first.get("facts") != second.get("facts"):
                return aspect
            matches = _matches(first, second, parameters)
            if matches is None or not matches.diagonal().all():
                return aspect
    return None


def _parameters(ours: dict[str, Any]) -> Parameters:
    return Parameters({name: tuple(shape) for name, shape in ours["parameters"]["facts"]}, SCALAR)


def _matches(ours: dict[str, Any], theirs: dict[str, Any], parameters: Parameters) -> Any:
    """Which of our terms (rows) equal which of theirs; ``None`` if their numbers differ."""
    matches = _close_measures(ours.get("measures", []), theirs.get("measures", []))
    if matches is not None and "coefficients" in ours:
        lists = [
            Coefficients.from_json(item["coefficients"], parameters.labels, SCALAR)
            for item in (ours, theirs)
        ]
        if len(lists[1]) != len(matches):
            return None
        own, other = _sampled(lists, len(parameters.labels))
        for row, column in np.argwhere(matches):
            matches[row, column] = _same_values(own[row], other[column])
    return matches


def _close_measures(ours: Any, theirs: Any) -> np.ndarray | None:
    if len(ours) != len(theirs):
        return None
    own, other = (np.array(rows, float).reshape(len(rows), 3) for rows in (ours, theirs))
    return (np.abs(own[:, None, :2] - other[:, :2]) <= _TOLERANCE * own[:, None, 2:]).all(axis=2)


def same_measures(ours: Any, theirs: Any) -> bool:
    """Whether two results of `function_measures` agree."""
    matches = _close_measures(ours, theirs)
    return matches is not None and bool(matches.diagonal().all())


def same_coefficients(first: Coefficients, second: Coefficients, parameter_count: int) -> bool:
    """Whether two lists of formulas take the same values."""
    own, other = _sampled([first, second], parameter_count)
    return len(own) == len(other) and all(map(_same_values, own, other))


def _sampled(lists: list[Coefficients], parameter_count: int) -> list[list[np.ndarray]]:
    """The values at points of all sizes, and around each number that a formula may switch at."""
    rng = np.random.default_rng(0)
    shape = _RANDOM_POINTS, parameter_count
    spans = np.geomspace(0.3, 12, _RANDOM_POINTS)[:, None]
    positive = 10 ** (spans * rng.uniform(-1, 1, shape))
    points = [positive, positive * rng.choice([-1, 1], shape), rng.random(shape)]
    if SCALAR.kind == "c":
        points.append(positive * np.exp(1j * rng.uniform(-3, 3, shape)))
    nodes = (node for item in lists for node in item.to_json()["nodes"])
    numbers = sorted({node[1] for node in nodes if node[0] == "number"})
    for value in numbers[:: len(numbers) // _MAX_NUMBERS + 1]:
        points.append(value * (1 + 1e-3 * rng.uniform(-1, 1, (4, parameter_count))))
    mu = np.vstack(points).astype(SCALAR)
    return [[np.broadcast_to(values, len(mu)) for values in item.unchecked(mu)] for item in lists]


def _same_values(own: np.ndarray, other: np.ndarray) -> bool:
    defined = np.isfinite(own)
    if (defined != np.isfinite(other)).any():
        return False
    own, other = own[defined], other[defined]
    return bool((np.abs(own - other) <= _TOLERANCE * np.abs(own)).all())


def term_orders(ours: dict[str, Any], theirs: dict[str, Any]) -> list[list[int]]:
    """For the operator, the load, the lifting and each output: our terms in their order.

    UFL sorts a sum by counters that depend on all that the process has made before, so the same
    script may list its terms otherwise. A sum that has no such order keeps its own.
    """
    own, other = ([f["operator"], f["load"], f["lifting"], *f["outputs"]] for f in (ours, theirs))
    orders = [list(range(len(item["measures"]))) for item in own]
    if any(ours[key] != theirs[key] for key in ("scalar_type", "parameters")):
        return orders
    for order, first, second in zip(orders, own, other, strict=False):
        matches = _matches(first, second, _parameters(ours))
        if matches is not None and len(matches):
            found = matches.argmax(axis=0).tolist()
            order[:] = found if sorted(found) == order else order
    return orders


def reordered(system: AffineSystem, orders: list[list[int]]) -> AffineSystem:
    """The same system with its terms in the orders that `term_orders` gave."""
    if all(order == sorted(order) for order in orders):
        return system
    operator, load, lifting, *outputs = orders
    return replace(
        system,
        operator=_reordered_sum(system.operator, operator),
        signs=tuple(system.signs[index] for index in operator),
        load=_reordered_sum(system.load, load),
        load_scales=system.load_scales[load],
        lifting=_reordered_sum(system.lifting, lifting),
        outputs={
            name: _reordered_sum(terms, order)
            for (name, terms), order in zip(system.outputs.items(), outputs, strict=True)
        },
    )


def _reordered_sum(terms: AffineSum, order: list[int]) -> AffineSum:
    other, coefficients = copy.copy(terms), list(terms.coefficients)
    other.coefficients = Coefficients(coefficients[index] for index in order)
    other.tensors = tuple(terms.tensors[index] for index in order)
    other._places = [terms._places[index] for index in order]
    return other
