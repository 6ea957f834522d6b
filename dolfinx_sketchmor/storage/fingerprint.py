"""Tells whether stored or received data belong to this problem, on any number of ranks.

Fingerprints are stored, so they hold what a problem *is* and not how this release writes it:
coefficients are compared by their values, and tensors by their action on fixed functions. That
action is taken for each field, and for the boundary and the interior, so that neither a field in
other units nor a penalty term hides the rest.
docs/formats.md describes them. A change to `_probe_values` needs a new format version.
"""

import copy
from collections.abc import Callable, Iterable
from typing import Any, cast
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from ..distributed.arrays import SCALAR, destroying, multiply
from ..distributed.ranks import largest, summed
from ..formulas.coefficients import Coefficients
from ..formulas.expressions import ONE, ZERO, Expression, rewritten
from ..offline.nonlinear.problem import NonlinearProblem
from ..offline.problem import Numbering, Problem
from ..offline.sketcher import Sketcher
from ..offline.stepping.problem import TimeProblem
from ..online.stepping.scheme import Scheme
from ..parameters.names import Parameters
from ..system.affine import AffineSystem
from ..system.terms import AffineSum

_TOLERANCE = 1e-8
# A part that is smaller than this beside the whole may be nothing but round-off.
_NOISE = 1e-14
_RANDOM_POINTS = 48
_MAX_NUMBERS = 64
# The stored name of each aspect and its name for people, in the order of comparison.
_ASPECTS = {
    "scalar_type": "scalar type",
    "mesh": "mesh",
    "space": "function space",
    "parameters": "set of parameters",
    "inner_product": "inner product or function space",
    "time": "set of times, signals, updates or initial states",
    "dirichlet_dofs": "set of boundary conditions",
    "lifting": "set of boundary conditions",
    "operator": "form a",
    "load": "form L",
    "nonlinear": "residual F, initial state, set of outputs or time steps",
    "outputs": "set of outputs",
}
_LISTS = ("time", "nonlinear", "outputs")
_known: WeakKeyDictionary[Problem, dict[int, dict[str, Any]]] = WeakKeyDictionary()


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


def _measures(comm: MPI.Comm, products: np.ndarray) -> np.ndarray:
    """Along the distributed last axis: the sum's real and imaginary part, and a size."""
    totals = summed(comm, products.sum(axis=-1))
    sizes = np.sqrt(summed(comm, (np.abs(products) ** 2).sum(axis=-1)))
    return np.stack([totals.real, totals.imag, sizes], axis=-1)


def _with_noise(measures: np.ndarray, axis: int | None, more: Any = 0.0) -> list[float]:
    """The measures of a term's parts, with room for the round-off of the largest along `axis`."""
    sizes = measures[..., 2]
    sizes += (_NOISE * sizes.max(axis, keepdims=True) + more) / _TOLERANCE
    return measures.ravel().tolist()


def _of_functions(comm: MPI.Comm, numbering: Numbering, block: np.ndarray) -> np.ndarray:
    return _measures(comm, numbering.to_portable(block.T).T * _probe_values(numbering)[:, 0])


def function_measures(comm: MPI.Comm, numbering: Numbering, block: Any) -> list[list[float]]:
    """A few numbers for each of some functions, the same on any partition."""
    return [_of_functions(comm, numbering, vector[None])[0].tolist() for vector in block]


def _load_noise(system: AffineSystem) -> np.ndarray:
    """What a lifted load that cancels may leave in each field's entries, (terms, fields, 1)."""
    inner = system.inner_product
    with destroying(inner.matrix.getDiagonal()) as (diagonal,):
        units = [largest(system.comm, diagonal.array_r[mask]) for mask in system.layout.field_masks]
    return np.outer(system.load_scales, np.sqrt(units))[..., None] * inner.accuracy / 100


def _of_mesh(problem: Problem) -> dict[str, Any]:
    return {"measures": [[value, 0, value] for value in problem.space.cells.digest.tolist()]}


def same_mesh(problem: Problem, theirs: dict[str, Any]) -> bool:
    """Whether a fingerprint is of the problem's mesh, with the cells under the same names."""
    return same_measures(_of_mesh(problem)["measures"], theirs["mesh"]["measures"])


def cell_count(fingerprint: dict[str, Any]) -> float:
    """The number of cells of the mesh."""
    return fingerprint["mesh"]["measures"][-1][0]


def fingerprint(problem: Problem, version: int) -> dict[str, Any]:
    """For each aspect of the problem: facts, measures and coefficients, where it has them.

    `version` is that of the file. It is made once, so that a checkpoint is quick: do not change it.
    """
    known = _known.setdefault(problem, {})
    if version not in known:
        known[version] = _fingerprint(problem, version)
    return known[version]


def _fingerprint(problem: Problem, version: int) -> dict[str, Any]:
    system, numbering = problem.system, problem.space.numbering
    comm, fields, fixed = system.comm, system.layout.field_masks, ~system.layout.free
    left, right = _probes(numbering)
    outer = numbering.near_boundary(as_dolfinx=version == 1)
    tests = fields[:, None] * np.array([outer, ~outer]) * left

    def of_matrix(matrix: Any) -> list[float]:
        images = multiply([matrix], fields * right)[:, 0]
        return _with_noise(np.array([_measures(comm, image * tests) for image in images]), -1)

    def of_vector(vector: np.ndarray, noise: Any = 0.0) -> list[float]:
        return _with_noise(_measures(comm, vector * tests), None, noise)

    def of_lifting(weight: Expression, vector: np.ndarray) -> list[float]:
        # One without a weight is an initial state, whose boundary values may be round-off.
        values = fields * (fixed | (weight is ZERO)) * vector
        return _with_noise(_of_functions(comm, numbering, values), None)

    def of_sum(terms: AffineSum, measures: Iterable[list[float]]) -> dict[str, Any]:
        coefficients = _without_tables(terms.coefficients).to_json()
        return {"coefficients": coefficients, "measures": list(measures)}

    def of_output(terms: AffineSum, is_matrix: bool, *facts: Any) -> dict[str, Any]:
        tensors = terms.tensors if is_matrix else system.vectors(terms)
        measures = map(of_matrix if is_matrix else of_vector, tensors)
        return of_sum(terms, measures) | {"facts": list(facts)}

    outputs = [
        of_output(terms, is_matrix, name, "quadratic" if is_matrix else "linear")
        for name, terms in system.outputs.items()
        for is_matrix in [name in system.quadratic]
    ]
    for (name, places), terms in system.output_parts.items():
        outputs.append(of_output(terms, len(places) == 2, name, list(places)))
    for name, constant in system.output_constants.items():
        formula = _without_tables(Coefficients([constant])).to_json()
        outputs.append({"coefficients": formula, "measures": [[1, 0, 1]], "facts": [name, []]})
    loads = map(of_vector, system.vectors(system.load), _load_noise(system))
    liftings = map(of_lifting, system.lifting.coefficients, system.vectors(system.lifting))
    shapes, marks = system.parameters.shapes, {"shortened": True} if problem.is_shortened else {}
    more: dict[str, Any] = {}
    if problem.is_nonlinear:
        more["nonlinear"] = _of_residual(cast(NonlinearProblem, problem), right, of_vector)
    elif problem.has_time_steps:
        stepping = cast(TimeProblem, problem).stepping
        more["time"] = [_of_scheme(stepping.scheme)]
        for terms in stepping.initial:
            measures = _of_functions(comm, numbering, system.vectors(terms)).tolist()
            more["time"].append(of_sum(terms, measures))
    return (
        {
            "scalar_type": {"facts": SCALAR.name},
            "mesh": _of_mesh(problem),
            "space": {"facts": [int(system.layout.size), int(system.layout.block_size)]},
            "parameters": {"facts": [[name, list(shape)] for name, shape in shapes.items()]},
            "inner_product": {"measures": [of_matrix(system.inner_product.matrix)]},
            "dirichlet_dofs": {"measures": function_measures(comm, numbering, [right * fixed])},
            "lifting": of_sum(system.lifting, liftings),
            "operator": of_sum(system.operator, map(of_matrix, system.operator.tensors)),
            "load": of_sum(system.load, loads),
            "outputs": outputs,
        }
        | marks
        | more
    )


def _of_residual(
    problem: NonlinearProblem, probe: np.ndarray, of_vector: Callable[..., list[float]]
) -> list[dict[str, Any]]:
    """The residual, the outputs and the initial states at fixed arguments; and the time steps."""
    block, course = problem.probed(probe), problem.course
    # Terms that cancel in one field leave the round-off of the largest.
    sizes = [largest(problem.comm, vector) for vector in block]
    entries = [
        {"measures": [of_vector(own, 1e-6 * size)]} for own, size in zip(block, sizes, strict=True)
    ]
    products = course.inputs.T * np.cos(1.7 * np.arange(course.steps))
    assert problem.fit
    updates = course.alpha(problem.fit[0][:1], 0).reshape(-1, 1)
    measures = [_measures(MPI.COMM_SELF, own).ravel().tolist() for own in (products, updates)]
    return [*entries, *({"facts": [course.steps], "measures": [own]} for own in measures)]


def _of_scheme(scheme: Scheme) -> dict[str, Any]:
    """Each update, with the measures of all inputs."""
    products = scheme.inputs.values.T * np.cos(1.7 * np.arange(scheme.steps))
    measures = _measures(MPI.COMM_SELF, products).ravel().tolist()
    formulas, count = scheme.updates.to_json(), len(scheme.updates)
    return {"facts": [scheme.steps], "coefficients": formulas, "measures": [measures] * count}


def _without_tables(coefficients: Coefficients) -> Coefficients:
    """Each interpolation weight as 1: they are badly conditioned, and the tensors imply them."""
    return Coefficients(rewritten(coefficients, lambda node: ONE if node.op == "entry" else None))


def another(aspect: str) -> str:
    """Why stored data do not fit the forms."""
    return f"it was made with another {aspect}. Pass the forms that it was made with"


def first_difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first aspect in which two fingerprints differ, if any."""
    parameters = _parameters(ours)
    for key, aspect in _ASPECTS.items():
        if key == "parameters" and "time" in ours:  # Their terms count among the parameters.
            aspect += ", Dirichlet data or initial states"
        own, other = (
            item.get(key, []) if key in _LISTS else [item[key]] for item in (ours, theirs)
        )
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
    own, other = np.array(ours, float), np.array(theirs, float)
    if own.shape != other.shape:
        return None
    close = np.ones((len(own), len(own)), bool)
    for start in range(0, own.shape[-1], 3):
        gaps = np.abs(own[:, None, start : start + 2] - other[:, start : start + 2])
        close &= (gaps <= _TOLERANCE * own[:, None, start + 2 : start + 3]).all(axis=2)
    return close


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


def in_order_of(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Our fingerprint with its terms in the orders that `term_orders` gives."""
    ours = copy.deepcopy(ours)
    sums = [ours["operator"], ours["load"], ours["lifting"], *ours["outputs"]]
    for terms, order in zip(sums, term_orders(ours, theirs), strict=True):
        for by_term in (terms["measures"], terms["coefficients"]["roots"]):
            by_term[:] = [by_term[index] for index in order]
    return ours
