"""Named parameters, and every accepted way of writing their values."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .tables import Table, named_columns

_WARNING_MARGIN = 0.25


class Parameters:
    """The `shapes` of the parameters by name, in the order of the flat vector.

    `labels` names each entry of that vector, such as ``"kappa[3]"``.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]], dtype: Any) -> None:
        self.shapes = dict(shapes)
        self.dtype = np.dtype(dtype)
        self.labels = [
            f"{name}[{','.join(map(str, index))}]" if index else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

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
            raise ValueError(
                f"{argument} must be finite, but {self.labels[column]} is {rows[row, column]} "
                f"in row {row}. Remove or replace NaN and infinite values."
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
        return ", ".join(f"{name} = {value.tolist()}" for name, value in self.split(values).items())

    def split(self, mu: np.ndarray) -> dict[str, np.ndarray]:
        """One flat vector as a mapping by name."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(mu, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def _flatten(self, mu: Any, argument: str) -> np.ndarray:
        if isinstance(mu, np.ndarray):
            return self._numbers(mu, argument)
        if isinstance(mu, Mapping):
            return self._from_mapping(mu, argument)
        if (columns := named_columns(mu)) is not None:
            table = Table(columns, hasattr(mu, "columns"), argument, self._numbers)
            return table.flatten(self.shapes, self.labels)
        if isinstance(mu, list | tuple) and any(map(_has_names, mu)):
            rows = [self.batch(item, f"{argument}[{i}]") for i, item in enumerate(mu)]
            if not all(is_single for _, is_single in rows):
                raise ValueError(f"{argument} is a list of batches. Give each item one value.")
            return np.concatenate([row for row, _ in rows])
        return self._numbers(mu, argument)

    def _numbers(self, values: Any, argument: str) -> np.ndarray:
        if isinstance(values, np.ma.MaskedArray) and values.mask.any():
            raise ValueError(f"{argument} has masked entries. Remove or fill them.")
        try:
            array = np.asarray(values)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{argument} is not a rectangular array of numbers. Give every value the same "
                f"length, or use a mapping with the names {list(self.shapes)}."
            ) from error
        if array.dtype.kind == "O" and array.ndim:  # As `to_numpy` gives for a mixed table.
            with contextlib.suppress(ValueError):
                array = np.array(array.tolist())
        if array.dtype.kind not in "iufc":
            raise ValueError(
                f"{argument} must hold numbers, but is {values!r:.80}. Pass an array of numbers "
                f"or a mapping with the names {list(self.shapes)}."
            )
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            if np.any(array.imag):
                raise ValueError(
                    f"{argument} is complex, but the problem is real. Pass real values, or "
                    "reduce the problem in a complex build of DOLFINx."
                )
            array = array.real
        return array.astype(self.dtype, copy=False)

    def _from_mapping(self, mu: Mapping[str, Any], argument: str) -> np.ndarray:
        if mu.keys() != self.shapes.keys():
            unknown = [name for name in mu if name not in self.shapes]
            missing = [name for name in self.shapes if name not in mu]
            raise ValueError(
                f"{argument} "
                + (f"has the unknown names {unknown}" if unknown else f"lacks {missing}")
                + f". Give exactly the parameters {list(self.shapes)}."
            )
        parts: list[np.ndarray] = []
        for name, shape in self.shapes.items():
            values = self._numbers(mu[name], f"{argument}[{name!r}]")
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
        if len(counts) > 1:
            raise ValueError(
                f"{argument} mixes batches of lengths {sorted(counts)}. Give them one length."
            )
        return np.concatenate(
            [np.broadcast_to(part, (*counts, part.shape[-1])) for part in parts], axis=-1
        )


def _has_names(item: Any) -> bool:
    return hasattr(item, "keys") or hasattr(item, "_asdict")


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
