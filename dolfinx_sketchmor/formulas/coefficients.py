"""A list of coefficients θ(μ), evaluated together on batches and stored as JSON."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .derivatives import differentiate
from .expressions import Expression, apply, number, ordered_nodes, parameter, table
from .operations import OPERATIONS

MAX_NODES = 1_000_000
MAX_DEPTH = 10_000
MAX_TABLE_ROWS = 4096
# Operations of the same shapes that need no SciPy, which is slow to import.
_STAND_INS = {"lu_solve": "matmul", "erf": "abs"} | {f"bessel_{kind}": "add" for kind in "jyik"}


class Coefficients:
    """Expressions evaluated together, each shared operand once.

    `columns` are the entries of the parameter vector that they read.
    """

    def __init__(self, expressions: Iterable[Expression]) -> None:
        self._expressions = tuple(expressions)
        self._nodes = ordered_nodes(self._expressions)
        slot = {node: index for index, node in enumerate(self._nodes)}
        self._roots = [slot[expression] for expression in self._expressions]
        self._operands = [[slot[arg] for arg in node.args] for node in self._nodes]
        self._constants = [node.value for node in self._nodes]
        self._reads = [(slot[n], n.value[0]) for n in self._nodes if n.op == "parameter"]
        self._steps = [(slot[n], n.op, self._operands[slot[n]]) for n in self._nodes if n.args]
        self.columns = frozenset(index for _, index in self._reads)
        self._derivatives: dict[int, Coefficients] = {}
        # Most lists are all parameters or all numbers, and a single query has no time for a loop.
        kinds = {expression.op for expression in self._expressions}
        values = [expression.value for expression in self._expressions]
        self._columns = np.array([value[0] for value in values]) if kinds == {"parameter"} else None
        is_constant = kinds <= {"number"} and np.isfinite(values).all()
        self._row = np.array([values]) if is_constant else None

    def __len__(self) -> int:
        return len(self._expressions)

    def __iter__(self) -> Iterator[Expression]:
        return iter(self._expressions)

    def __repr__(self) -> str:
        return repr(list(self._expressions))

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """The values (count, terms) at vectors (count, parameters). They must all be finite."""
        if self._columns is not None:
            return mu.take(self._columns, axis=1)
        result = np.empty((len(mu), len(self._expressions)), mu.dtype)
        if self._row is not None:
            result[:] = self._row
            return result
        for column, values in enumerate(self.unchecked(mu)):
            result[:, column] = values
        if not np.isfinite(result).all():
            row, column = np.argwhere(~np.isfinite(result))[0]
            raise ValueError(
                f"The coefficient {self._expressions[column]} is not finite at "
                f"mu = {mu[row].tolist()}. Keep mu where the forms are defined."
            )
        return result

    def unchecked(self, mu: np.ndarray) -> list[Any]:
        """Each expression's value, in whatever shape broadcasting gives it."""
        values = self._constants.copy()
        for slot, index in self._reads:
            values[slot] = mu[:, index]
        if self._steps:
            with np.errstate(all="ignore"):
                for slot, op, operands in self._steps:
                    arguments = [values[operand] for operand in operands]
                    if mu.dtype.kind == "c":  # sqrt(-1) is i in a complex build.
                        arguments = [np.asarray(value, complex) for value in arguments]
                    values[slot] = OPERATIONS[op].function(*arguments)
        return [values[root] for root in self._roots]

    def derivative(self, index: int) -> Coefficients:
        """Along one entry of the parameter vector."""
        if index not in self._derivatives:
            self._derivatives[index] = Coefficients(differentiate(self, index))
        return self._derivatives[index]

    def jacobian(self, mu: np.ndarray) -> np.ndarray:
        """The derivatives, (count, parameters, terms)."""
        return np.stack([self.derivative(index)(mu) for index in range(mu.shape[1])], axis=1)

    def conjugate(self) -> Coefficients:
        """The complex conjugates."""
        return Coefficients(apply("conj", expression) for expression in self)

    def to_json(self) -> dict[str, Any]:
        """The graph as a flat list, each node after its operands."""
        nodes: list[list[Any]] = []
        for node, operands in zip(self._nodes, self._operands, strict=True):
            if node.op in ("number", "table"):
                parts = [np.real(node.value), np.imag(node.value)]
                parts = parts if np.iscomplexobj(node.value) else parts[:1]
                nodes.append([node.op, *(np.asarray(part).tolist() for part in parts)])
            else:
                nodes.append([node.op, *(operands or node.value[:1])])
        return {"nodes": nodes, "roots": self._roots}

    @classmethod
    def from_json(cls, data: dict[str, Any], labels: list[str], dtype: np.dtype) -> Coefficients:
        """The inverse of `to_json`, for parameters with these labels and this type."""
        if max(len(data["nodes"]), len(data["roots"])) > MAX_NODES:
            raise ValueError(f"a coefficient has more than {MAX_NODES} nodes")
        nodes: list[Expression] = []
        depths: list[int] = []
        for op, *items in data["nodes"]:
            depth = 0
            if op in ("number", "table"):
                nodes.append(_read_constant(op, items, dtype))
            elif op == "parameter":
                (index,) = items
                nodes.append(parameter(index, _pick(labels, index)))
            elif op in OPERATIONS and len(items) == OPERATIONS[op].arity:
                nodes.append(apply(op, *(_pick(nodes, item) for item in items)))
                depth = 1 + max(depths[item] for item in items)
            else:
                raise ValueError(f"a coefficient has the unknown operation {op!r}")
            if depth > MAX_DEPTH:
                raise ValueError(f"a coefficient is nested deeper than {MAX_DEPTH}")
            depths.append(depth)
        coefficients = cls(_pick(nodes, root) for root in data["roots"])
        coefficients._check_shapes(len(labels), dtype)
        return coefficients

    def _check_shapes(self, parameter_count: int, dtype: np.dtype) -> None:
        """Tables must be square matrices or columns, and fit together into scalars."""
        rows: dict[Expression, int] = {}
        for node in self._nodes:
            rows[node] = max((rows[arg] for arg in node.args), default=1)
            if node.op == "table" or node.op in ("entry", "max_abs"):
                rows[node] = len(node.value) if node.op == "table" else 1
            takes_matrix = node.op in ("lu_solve", "matmul")
            for position, arg in enumerate(node.args):
                is_matrix = arg.op == "table" and arg.value.shape[1] > 1
                if is_matrix and not (takes_matrix and position == 0):
                    raise ValueError("a coefficient uses a matrix as a number")
            if takes_matrix and node.args[0].op != "table":
                raise ValueError("a coefficient uses a number as a matrix")
            if node.op == "lu_solve" and len(set(node.args[0].value.shape)) > 1:
                raise ValueError("a coefficient solves with a matrix that is not square")
        if sum(rows.values()) > MAX_NODES:
            raise ValueError(f"a coefficient has more than {MAX_NODES} intermediate values")
        shapes = copy.copy(self)
        shapes._steps = [(slot, _STAND_INS.get(op, op), args) for slot, op, args in self._steps]
        for count in (0, 1, 3):
            for value in shapes.unchecked(np.ones((count, parameter_count), dtype)):
                if np.shape(value) not in ((), (1,), (count,)):
                    raise ValueError("a coefficient is not a scalar")


def _pick(items: list[Any], index: object) -> Any:
    if type(index) is not int or not 0 <= index < len(items):
        raise ValueError(f"a coefficient refers to the missing entry {index!r}")
    return items[index]


def _read_constant(op: str, parts: list[Any], dtype: np.dtype) -> Expression:
    real, *imaginary = (np.array(part, dtype=float) for part in parts)
    if len(imaginary) > (dtype.kind == "c"):
        raise ValueError("a coefficient of a real model is complex")
    value = real + 1j * imaginary[0] if imaginary else real
    if value.ndim != (2 if op == "table" else 0) or not np.isfinite(value).all():
        raise ValueError(f"a coefficient has a malformed {op}")
    if max(value.shape, default=0) > MAX_TABLE_ROWS:
        raise ValueError(f"a coefficient has a table of more than {MAX_TABLE_ROWS} rows")
    return table(value) if op == "table" else number(value.item())
