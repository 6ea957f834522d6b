"""Named parameters, and every accepted way of writing their values."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import tables
from .cells import as_numbers
from .headers import Headers

_WARNING_MARGIN = 0.25
# What time stepping adds to the user's parameters for its own formulas.
SELECTORS, FIXED = ("#left", "#right"), "#fixed"
INTERNAL = (*SELECTORS, FIXED)


class Parameters:
    """The `shapes` of the parameters by name, in the order of the flat vector.

    `labels` names each entry of that vector, such as ``"kappa[3]"``.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], dtype: Any) -> None:
        self.shapes = dict(shapes)
        self.dtype = np.dtype(dtype)
        self._headers = Headers(self.shapes)
        self.labels = self._headers.labels

    def __repr__(self) -> str:
        return ", ".join(
            f"{name} ({'×'.join(map(str, shape))})" if shape else name
            for name, shape in self.shapes.items()
        )

    def batch(self, mu: Any, argument: str = "mu") -> tuple[np.ndarray, bool]:
        """Flat vectors (count, parameters), and whether `mu` was one value and not a batch."""
        values = self._flatten(mu, argument)
        size = len(self.labels)
        if size == 1 and values.ndim < 2 and values.shape != (1,):
            values = values[..., None]
        if values.shape == (0,):
            values = values.reshape(0, size)
        if values.ndim not in (1, 2) or values.shape[-1] != size:
            transposed = values.ndim == 2 and len(values) == size
            raise ValueError(
                f"{argument} has shape {values.shape}, but a value of {self} has length {size}. "
                + ("Transpose it: each row is one value." if transposed else "")
                + ("" if transposed else f"Pass shape ({size},), (count, {size}) or a mapping.")
            )
        rows = values.reshape(-1, size)
        if np.count_nonzero(np.isfinite(rows)) < rows.size:
            row, column = np.argwhere(~np.isfinite(rows))[0]
            place = f" in row {row} (counted from 0)" if values.ndim == 2 else ""
            raise ValueError(
                f"{argument} must be finite, but {self.labels[column]} is {rows[row, column]}"
                f"{place}. Remove or replace such values; a file's empty or unreadable cell "
                "becomes NaN."
            )
        return rows, values.ndim == 1

    def single(self, mu: Any, argument: str = "mu") -> np.ndarray:
        """One flat vector."""
        rows, _ = self.batch(mu, argument)
        if len(rows) != 1:
            raise ValueError(
                f"{argument} holds {len(rows)} values of {self}, but this call takes one. "
                "Loop over the batch."
            )
        return rows[0]

    def describe(self, mu: np.ndarray) -> str:
        """One flat vector as text, by name."""
        values = mu if np.any(mu.imag) else mu.real
        shown = (item for item in self.split(values).items() if item[0] not in INTERNAL)
        return ", ".join(f"{name} = {value.tolist()}" for name, value in shown)

    def split(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """One flat vector as a mapping by name."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(mu, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def _flatten(self, mu: Any, argument: str) -> np.ndarray:
        # A query takes microseconds, so the plain kinds come before any search for names.
        kind = type(mu)
        if (
            (kind is np.ndarray and mu.dtype.kind not in "OV")
            or (kind in (list, tuple) and tables.UNNAMED.issuperset(map(type, mu)))
            or kind is float
        ):
            return as_numbers(mu, argument, self.dtype, self.labels)
        if kind is dict or (kind is not list and isinstance(mu, Mapping)):
            if is_dataset := kind is not dict and hasattr(mu, "data_vars"):
                tables.require_one_batch_dimension(mu, self._headers, argument)
            if mu.keys() != self.shapes.keys():
                mu = tables.mapping_by_name(mu, self._headers, argument, self.dtype, is_dataset)
            return self._from_mapping(mu, argument)
        if kind not in (list, tuple):
            if table := tables.as_table(mu, self._headers):
                return table.flatten(self._headers, argument, self.dtype)
            if isinstance(mu, str | bytes | os.PathLike) or hasattr(type(mu), "collect"):
                raise ValueError(
                    f"{argument} must hold numbers, but is {mu!r:.80}. Read a file or collect a "
                    f"lazy table first, or pass a mapping with the names {list(self.shapes)}."
                )
        if records := tables.as_records(mu, self._headers):
            return self._from_records(records, argument)
        return as_numbers(mu, argument, self.dtype, self.labels)

    def _from_records(self, records: Sequence[Any], argument: str) -> np.ndarray:
        rows, is_wide = [], False
        for index, record in enumerate(records):
            place = f"{argument}[{index}]"
            if isinstance(record, Mapping) and record.keys() != self.shapes.keys():
                record = tables.mapping_by_name(record, self._headers, place, self.dtype, True)
                is_wide = True
            row, is_single = self.batch(record, place)
            if not is_single:
                raise ValueError(f"{argument} is a list of batches. Give each item one value.")
            rows.append(row)
        values = np.concatenate(rows)
        if is_wide and isinstance(records[0], Mapping):
            # A sweep over a misspelt name leaves the parameter itself the same in all records.
            varies = self.split(np.any(values != values[0], axis=0))
            fixed = [name for name in self.shapes if not varies[name].any()]
            tables.refuse_misspelt(records[0], fixed, self._headers, f"{argument}[0]")
            if len(fixed) == len(self.shapes) and len(set(map(repr, records))) > 1:
                raise ValueError(
                    f"{argument} has records that differ only under names that are no parameters, "
                    f"among {list(records[0])!r:.200}. Vary one of {list(self.shapes)}."
                )
        return values

    def _in_order(self, name: str, values: Any, argument: str) -> Any:
        """One parameter's values, by name if they are labelled with all of its entries."""
        headers = Headers({name: self.shapes[name]})
        table = tables.as_table(values, headers)
        if table is None or table.match(headers)[name].fault:
            return values
        return table.by_name(headers, argument, self.dtype)[name]

    def _from_mapping(self, mu: Mapping[str, Any], argument: str) -> np.ndarray:
        parts: list[np.ndarray] = []
        for name, shape in self.shapes.items():
            values, place = mu[name], f"{argument}[{name!r}]"
            if shape and not tables.is_unnamed(values):
                values = self._in_order(name, values, place)
            values = as_numbers(values, place, self.dtype, self._headers.entries[name])
            if values.shape == shape or (shape == (1,) and values.ndim == 0):
                parts.append(values.reshape(-1))
            elif values.ndim and (values.shape[1:] or (1,)) == (shape or (1,)):
                parts.append(values.reshape(len(values), math.prod(shape)))
            else:
                raise ValueError(
                    f"{argument}[{name!r}] has shape {values.shape}. Pass shape {shape}, with a "
                    "leading axis for a batch."
                )
        counts = {len(part) for part in parts if part.ndim == 2}
        if not counts:
            return np.concatenate(parts)
        if len(counts) > 1:
            raise ValueError(
                f"{argument} mixes batches of lengths {sorted(counts)}. Give them one length."
            )
        parts = [p if p.ndim == 2 else np.broadcast_to(p, (*counts, len(p))) for p in parts]
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class TrainingRange:
    """The box around the training set; real parts first, then imaginary parts if complex."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, mu: np.ndarray) -> TrainingRange:
        """The smallest box that holds the rows of `mu`."""
        return cls(_coordinates(mu).min(axis=0), _coordinates(mu).max(axis=0))

    def outside(self, mu: np.ndarray) -> np.ndarray:
        """Whether each row lies outside the box."""
        points = _coordinates(mu)
        return np.logical_or.reduce((points < self.lower) | (points > self.upper), axis=1)

    def far_outside(self, mu: np.ndarray) -> np.ndarray:
        """The same with a margin, since fresh samples of a range often miss the box narrowly."""
        margin = _WARNING_MARGIN * (self.upper - self.lower) + 1e-12 * np.abs(self.upper)
        # Positive ranges are often logarithmic: 0.001 is far from [0.1, 10].
        floor = np.where(self.lower > 0, self.lower / 10, -np.inf)
        wide = self.upper > 30 * self.lower
        lower = np.maximum(self.lower - margin, np.where(wide, floor, -np.inf))
        return TrainingRange(lower, self.upper + margin).outside(mu)


def _coordinates(mu: np.ndarray) -> np.ndarray:
    return np.hstack([mu.real, mu.imag]) if mu.dtype.kind == "c" else mu
