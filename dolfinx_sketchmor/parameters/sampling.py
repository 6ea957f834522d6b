"""Parameter ranges by name, and training or test sets drawn from them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .options import require_choice, require_integer


class _Range(ABC):
    """The bounds of one parameter, with a law for its entries between them."""

    def __init__(
        self, low: ArrayLike, high: ArrayLike, shape: int | tuple[int, ...] | None = None
    ) -> None:
        low, high = _bound("low", low), _bound("high", high)
        try:
            full_shape = np.broadcast_shapes(low.shape, high.shape) if shape is None else shape
            self.low = np.broadcast_to(low, full_shape)
            self.high = np.broadcast_to(high, full_shape)
        except (TypeError, ValueError):
            target = "each other" if shape is None else f"shape={shape!r}"
            raise ValueError(
                f"Bounds of shapes {low.shape} and {high.shape} do not broadcast to {target}."
            ) from None
        self.shape = self.low.shape
        if self.low.size == 0:
            raise ValueError(f"A range needs at least one entry, but its shape is {self.shape}.")
        if np.any(low > high):
            raise ValueError(f"low must not exceed high, but got {self!r}.")

    def __repr__(self) -> str:
        shape = f", shape={self.shape}" if self.shape else ""
        return f"{type(self).__name__}({_show(self.low)}, {_show(self.high)}{shape})"

    def _from_unit_cube(self, points: np.ndarray) -> np.ndarray:
        values = self._quantile(points.reshape(len(points), *self.shape))
        return np.clip(values, self.low, self.high)  # round-off must not leave the range

    @abstractmethod
    def _quantile(self, probability: np.ndarray) -> np.ndarray:
        """The inverse of the distribution function, entry by entry."""


class Uniform(_Range):
    """A parameter whose entries are independent and uniform on [low, high].

    Args:
        low: The lower bound, a number or an array.
        high: The upper bound. Where it equals `low`, the entry is fixed.
        shape: The parameter's shape, to which the bounds are broadcast. By default, theirs.
    """

    def _quantile(self, probability: np.ndarray) -> np.ndarray:
        return (1 - probability) * self.low + probability * self.high


class LogUniform(_Range):
    """A positive parameter whose entries are independent, with uniform logarithms.

    Args:
        low: The lower bound itself, not its logarithm: a positive number or array.
        high: The upper bound. Where it equals `low`, the entry is fixed.
        shape: The parameter's shape, to which the bounds are broadcast. By default, theirs.
    """

    def __init__(
        self, low: ArrayLike, high: ArrayLike, shape: int | tuple[int, ...] | None = None
    ) -> None:
        super().__init__(low, high, shape)
        if np.any(self.low <= 0):
            raise ValueError(f"A log-uniform range needs positive bounds, but got {self!r}.")

    def _quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.exp((1 - probability) * np.log(self.low) + probability * np.log(self.high))


class ParameterRanges:
    """The range of each parameter, by name.

    Args:
        ranges: For each name a `Uniform`, a `LogUniform`, or a pair `(low, high)`, which means
            uniform.

    Example:
        >>> ranges = ParameterRanges({"kappa": LogUniform(0.1, 10, shape=8), "angle": (0, 1)})
        >>> ranges.sample(1000, method="sobol")["kappa"].shape
        (1000, 8)
    """

    def __init__(
        self, ranges: Mapping[str, Uniform | LogUniform | tuple[ArrayLike, ArrayLike]]
    ) -> None:
        if not isinstance(ranges, Mapping) or not ranges:
            raise ValueError(
                f"ranges must map at least one name to a range, as in {{'kappa': (1, 2)}}, "
                f"but got {ranges!r}."
            )
        self._ranges = {name: _as_range(name, value) for name, value in ranges.items()}

    def __repr__(self) -> str:
        return f"ParameterRanges({self._ranges!r})"

    def sample(
        self,
        count: int,
        *,
        method: Literal["random", "latin_hypercube", "sobol"] = "random",
        seed: int = 0,
    ) -> dict[str, np.ndarray]:
        """Draw a batch of parameter values.

        Args:
            count: The number of values.
            method: "random" draws them independently. "latin_hypercube" puts one value in each of
                `count` equally likely intervals of every entry. "sobol" takes scrambled Sobol
                points, which are spread most evenly when `count` is a power of two.
            seed: One seed gives one batch, so all MPI ranks agree. Use another for a test set.

        Returns:
            For each name, an array of shape `(count, *shape)`.
        """
        count, seed = require_integer("count", count, 1), require_integer("seed", seed, 0)
        require_choice("method", method, _DESIGNS)
        ends = np.cumsum([entry.low.size for entry in self._ranges.values()])
        points = _DESIGNS[method](count, int(ends[-1]), np.random.default_rng(seed))
        blocks = np.split(points, ends[:-1], axis=1)
        return {
            name: entry._from_unit_cube(block)
            for (name, entry), block in zip(self._ranges.items(), blocks, strict=True)
        }


def _random(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random((count, dimension))


def _latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc  # slow to import, and loading a model must be quick

    return qmc.LatinHypercube(dimension, rng=rng).random(count)


def _sobol(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    # SciPy warns unless it is asked for a power of two; the first `count` points are the same.
    return qmc.Sobol(dimension, rng=rng).random_base2((count - 1).bit_length())[:count]


_DESIGNS = {"random": _random, "latin_hypercube": _latin_hypercube, "sobol": _sobol}


def _as_range(name: object, value: object) -> _Range:
    if not isinstance(name, str):
        raise ValueError(f"A parameter's name must be a string, but got {name!r}.")
    if isinstance(value, _Range):
        return value
    pair = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(
            f"The range of {name!r} must be a Uniform, a LogUniform or a pair (low, high), "
            f"but got {value!r}."
        )
    try:
        return Uniform(pair[0], pair[1])
    except ValueError as error:
        raise ValueError(f"In the range of {name!r}: {error}") from None


def _bound(name: str, value: ArrayLike) -> np.ndarray:
    bound = np.asarray(value)
    if bound.dtype.kind not in "iuf" or not np.isfinite(bound).all():
        raise ValueError(f"{name} must be real and finite, but got {value!r}.")
    return bound.astype(np.float64)


def _show(bound: np.ndarray) -> str:
    first = bound.flat[0]
    return repr(float(first) if np.all(bound == first) else bound.tolist())
