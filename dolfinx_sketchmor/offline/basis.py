"""A growing reduced basis, known by its sketches, and the reduced solutions on it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..distributed.arrays import SCALAR
from ..online.dense import least_squares
from ..online.error_estimate import COMPARING_ROWS, ErrorScales, error_coordinates
from ..online.projections import Galerkin, MinimalResidual, Projection
from ..online.residual import SketchedResidual
from .growing_arrays import GrowingArray, VectorStore
from .reduced_matrices import ReducedMatrices
from .settings import FEWEST_ROWS_PER_VECTOR
from .sketcher import CHECK_ROWS, NEGLIGIBLE, Sketcher, Sketches
from .sweep import Indicator
from .transposing import cheapest

# One pass of Gram-Schmidt that cancels less than this leaves the rest orthogonal to 1e-8.
_SAFE_CANCELLATION = 1e-7
# One that cancels less than this gives Θ of the rest, too, without another pass over the mesh.
_MILD_CANCELLATION = 1e-4
_GAMMA_ROWS = 200
_MOST_SAMPLES = 64


class NotDefinite(Exception):
    """A reduced operator refutes the guess that the operator is positive definite."""


class Basis:
    """Vectors that are orthonormal under the working Θ.

    Attributes:
        sketcher: Θ, for the system that the basis reduces.
        kept: The vectors themselves; ``None`` if only their sketches are kept.
        presumes_definite: Whether it uses Galerkin only until the operator proves indefinite.
        may_save_rows: Whether its images may have few working rows while it uses Galerkin.
        samples: The latest solutions that are known to lie in its span: μ and their coordinates.
    """

    def __init__(self, sketcher: Sketcher, keep: bool) -> None:
        self.system = sketcher.system
        self.projection_name, self.presumes_definite = "sketched_minres", False
        self.may_save_rows = False
        self._projection: Projection | None = None
        self.samples: list[tuple[np.ndarray, np.ndarray]] = []
        layout = self.system.layout
        self.kept = VectorStore(layout.comm, layout.owned) if keep else None
        self._vectors = GrowingArray(sketcher.total_rows)
        outputs = (self.system.outputs[name] for name in self.system.linear_outputs)
        self._outputs = GrowingArray(sum(map(len, outputs)))
        self._fields = GrowingArray(len(sketcher.field_masks), CHECK_ROWS)
        self._matrices = ReducedMatrices(self.system)
        self.use(sketcher)

    def use(self, sketcher: Sketcher, images: Iterable[np.ndarray] = ()) -> None:
        """Take another sketcher of the same Θ, with the images of all vectors under it."""
        terms, rows = len(self.system.operator), sketcher.image_rows
        arrays = GrowingArray(terms, rows), GrowingArray(terms, sketcher.total_rows - sketcher.rows)
        for block in images:
            arrays[0].extend(block[:, :, :rows])
            arrays[1].extend(block[:, :, rows:])
        self.sketcher, (self._working, self._check) = sketcher, arrays
        self._matrices.forget_images()
        self._projection = None

    @property
    def only_chooses(self) -> bool:
        """Whether the working rows of its images serve for nothing but choosing snapshots."""
        return self.may_save_rows and self.projection_name == "galerkin"

    def expect(self, count: int) -> None:
        """Get ready to sketch about `count` more vectors, in the way that costs least."""
        if self.kept is not None:
            sketcher = cheapest(self.sketcher, len(self), count, self.only_chooses)
            if sketcher is not self.sketcher:
                self.use(sketcher, (sketcher.images(block) for _, block in self.kept.blocks()))

    def __len__(self) -> int:
        return len(self._vectors.values)

    @property
    def sketches(self) -> Sketches:
        """The sketches of the basis, with all rows."""
        images = np.concatenate([self._working.values, self._check.values], axis=2)
        return Sketches(self._vectors.values, images, self._outputs.values, self._fields.values)

    @property
    def sketched(self) -> np.ndarray:
        """The working sketch of the basis, (r, k)."""
        return self._vectors.values[:, : self.sketcher.rows]

    @property
    def checking(self) -> np.ndarray:
        """Its sketch under the rows of the estimates."""
        return self._vectors.values[:, self.sketcher.rows :]

    @property
    def outputs(self) -> np.ndarray:
        """The terms of the linear outputs on the basis, (r, terms)."""
        return self._outputs.values

    def working(self) -> SketchedResidual:
        """The residual under the rows that solves and the greedy choice use."""
        loads = self.sketcher.loads[:, : self.sketcher.image_rows]
        return SketchedResidual(self._working.values, np.ascontiguousarray(loads))

    def estimator(self) -> SketchedResidual:
        """The residual under the other rows."""
        loads = self.sketcher.loads[:, self.sketcher.image_rows :]
        return SketchedResidual(self._check.values, np.ascontiguousarray(loads))

    def extend(self, vectors: np.ndarray, embedded: np.ndarray | None = None) -> None:
        """Keep and sketch vectors that are already orthonormal."""
        assert self.kept is not None
        self.expect(len(vectors))  # Whatever the caller expected, a W that is gone will not do.
        self.append(self.sketcher(vectors, embedded))
        self.kept.extend(vectors)

    def append(self, sketches: Sketches) -> None:
        """Take the sketches of such vectors."""
        self._working.extend(sketches.images[:, :, : self.sketcher.image_rows])
        self._check.extend(sketches.images[:, :, self.sketcher.image_rows :])
        self._outputs.extend(sketches.outputs)
        self._fields.extend(sketches.fields)
        self._vectors.extend(sketches.vectors)
        self._projection = None

    def first(self, size: int) -> Basis:
        """The basis of the first vectors, in our memory. Once it grows, we must not be used."""
        if size == len(self):
            return self
        view = copy.copy(self)
        view._cut(size)
        return view

    def _cut(self, size: int) -> None:
        for name, value in vars(self).items():
            if isinstance(value, GrowingArray | VectorStore | ReducedMatrices):
                setattr(self, name, value.first(size))
        self.samples = [(mu, known[:size]) for mu, known in self.samples if not known[size:].any()]
        self._projection = None

    @property
    def knows_its_fields(self) -> bool:
        """False if it came from a file that has no sketches of single fields."""
        return not np.isnan(self._fields.values).any()

    def scales(self) -> ErrorScales:
        """The norms on the basis, stacked: whole, and then within each field that is judged."""
        fields = self._fields.values.swapaxes(0, 1)[: None if self.knows_its_fields else 0]
        sketches = np.concatenate([self.checking[None], fields])
        grams = sketches @ sketches.conj().swapaxes(1, 2)
        return ErrorScales(grams, self.system.lifting_grams[: len(grams)])

    def add(self, vector: np.ndarray, mu: np.ndarray | None = None) -> bool:
        """Orthonormalise `vector` against the basis and append it, unless nothing is left of it.

        `mu` says where it is the solution, which must be where the basis does worst.
        """
        size, coordinates = len(self), self._absorb(vector, is_worst=mu is not None)
        if mu is not None:
            others = [sample for sample in self.samples if not np.array_equal(sample[0], mu)]
            self.samples = [*others, (mu.copy(), coordinates)][-_MOST_SAMPLES:]
        return len(self) > size

    def _absorb(self, vector: np.ndarray, is_worst: bool = False) -> np.ndarray:
        """The coordinates of `vector`, once the basis has whatever it needs for them."""
        if self.kept is None:
            return self._absorb_sketch(self.sketcher(vector[None]))
        # Sketching after orthogonalising keeps the basis and its images from drifting apart.
        original, coordinates, peers = 0.0, np.zeros(len(self), SCALAR), self._peers(vector)
        for _ in range(2):
            sketch = self.sketcher.embed(vector[None])
            weights, rest, before = self.orthogonalize(sketch[0, : self.sketcher.rows], peers)
            original, coordinates = original or before, coordinates + weights
            if rest <= NEGLIGIBLE * original:
                return coordinates
            vector = vector - self.kept.combine(weights)
            if rest > _SAFE_CANCELLATION * before:
                break
        # Errors in the sketches compound unless the vectors are pivoted, as the greedy's are.
        is_known = is_worst and rest > _MILD_CANCELLATION * original
        embedded = (sketch - weights @ self._vectors.values) / rest if is_known else None
        self.extend(vector[None] / rest, embedded)
        return np.append(coordinates, rest)

    def _peers(self, vector: np.ndarray) -> Any:
        """The vectors that a new one must be orthogonal to."""
        return slice(None)

    def _absorb_sketch(self, new: Sketches) -> np.ndarray:
        weights, rest, before = self.orthogonalize(new.vectors[0, : self.sketcher.rows])
        if rest <= NEGLIGIBLE * before:
            return weights
        known = self.sketches.combine(weights[None])
        self.append(
            Sketches(*((own - other) / rest for own, other in zip(new, known, strict=True)))
        )
        return np.append(weights, rest)

    def stacked_samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The μ of the samples, and their coordinates padded with zeros."""
        mu = np.reshape([mu for mu, _ in self.samples], (-1, len(self.system.parameters.labels)))
        return mu.astype(SCALAR), _padded([known for _, known in self.samples], len(self))

    def orthogonalize(
        self, sketch: np.ndarray, among: Any = slice(None)
    ) -> tuple[np.ndarray, float, float]:
        """The weights of the projection `among` some vectors, and the norms after and before."""
        basis, padded = self.sketched[among], np.zeros(len(self), SCALAR)
        weights = (basis @ sketch.conj()).conj()
        for _ in range(2):
            weights += (step := (basis @ (sketch - weights @ basis).conj()).conj())
        if np.linalg.norm(step) > NEGLIGIBLE * np.linalg.norm(sketch):
            weights = least_squares(basis.T, sketch)  # An exact POD is not orthonormal under Θ.
        padded[among] = weights
        found = padded, np.linalg.norm(sketch - weights @ basis), np.linalg.norm(sketch)
        # Ranks on unlike processors could round, and then decide, differently.
        return self.system.comm.bcast(found)

    def resketched(self, sketcher: Sketcher) -> Basis:
        """The same kept basis under another Θ, or for another system on the same space."""
        other = type(self)(sketcher, keep=True)
        other.projection_name = self.projection_name
        other.presumes_definite, other.may_save_rows = self.presumes_definite, self.may_save_rows
        other.expect(len(self))
        blocks = self.kept.blocks() if self.kept else ()
        ours = [other._absorb(vector) for _, block in blocks for vector in block]
        if sketcher.system is self.system:
            mu, known = self.stacked_samples()
            other.samples = list(zip(mu, known @ _padded(ours, len(other)), strict=True))
        return other

    def doubts(self) -> list[str]:
        """A warning if the sketch has too few rows for this many vectors."""
        rows, needed = self.sketcher.rows, FEWEST_ROWS_PER_VECTOR * len(self)
        doubt = (
            f"sketch_size={rows} is too small for a basis of size {len(self)}, so answers may be "
            f"far less accurate than that basis allows. Start again with at least {needed}."
        )
        return [doubt] if rows < needed else []

    def switch_to(self, projection: str) -> None:
        """Go on with another projection, which does not presume a definite operator."""
        if projection != "galerkin" and self.sketcher.image_rows < self.sketcher.rows:
            self.may_save_rows = False
            self.expect(0)
        self.projection_name, self.presumes_definite, self._projection = projection, False, None

    @property
    def residual_may_jump(self) -> bool:
        """Whether the residual at a training point can rise much as the basis grows."""
        return self.projection_name == "sketched_galerkin"

    def coordinates(self, mu: np.ndarray) -> np.ndarray:
        """Those of the reduced solution at one parameter value."""
        operator, load = self.system.operator.coefficients, self.system.load.coefficients
        return self.projection().solve(operator(mu[None]), load(mu[None]))[0]

    def residual_at(self, mu: np.ndarray) -> float:
        """The relative residual of that solution."""
        system, batch = self.system, mu[None]
        weights = system.operator.coefficients(batch), system.load.coefficients(batch)
        coordinates = self.coordinates(mu)[None]
        return self.estimator().relative_norms(*weights, coordinates, system.load_scales)[1][0]

    def nested_coordinates(self, mu: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
        """The same at a batch, on the first vectors: (sizes, count, r), padded with zeros."""
        operator, load = self.system.operator.coefficients, self.system.load.coefficients
        return self.projection().solve_nested(operator(mu), load(mu), sizes)

    def error_estimator(self) -> Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray]]:
        """A function of a batch of μ and two sizes that does not communicate.

        It gives the coordinates on the first size, and their error as the second estimates it.
        """
        system, projection = self.system, self.projection()
        residual = self.estimator().shortened(COMPARING_ROWS)

        def solve(mu: np.ndarray, size: int, finer: int) -> tuple[np.ndarray, np.ndarray]:
            theta, phi = system.operator.coefficients(mu), system.load.coefficients(mu)
            nested = projection.solve_nested(theta, phi, [size, finer])
            return nested[0], error_coordinates(residual, theta, phi, *nested)

        return solve

    def estimate(self) -> Indicator:
        """The relative residual that the model will report, as a function of a batch of μ."""
        return self._relative_residuals(self.estimator())

    def indicator(self, seed: np.random.SeedSequence) -> Indicator:
        """The same under the working rows. A fresh Γ shortens them if no point can be skipped."""
        system, projection, residual = self.system, self.projection(), self.working()
        if isinstance(projection, MinimalResidual) and len(self):
            theta, phi = system.operator.coefficients, system.load.coefficients
            return lambda mu: projection.least_residuals(theta(mu), phi(mu), system.load_scales)
        if self.residual_may_jump:
            size, terms, rows = residual.images.shape
            gamma = np.random.default_rng(seed).standard_normal((rows, _GAMMA_ROWS))
            gamma /= np.sqrt(_GAMMA_ROWS)
            images = (residual.flat_images @ gamma).reshape(size, terms, _GAMMA_ROWS)
            residual = SketchedResidual(images, residual.loads @ gamma)
        return self._relative_residuals(residual)

    def _relative_residuals(self, residual: SketchedResidual) -> Indicator:
        system, projection = self.system, self.projection()

        def relative_residuals(mu: np.ndarray) -> np.ndarray:
            theta, phi = system.operator.coefficients(mu), system.load.coefficients(mu)
            if isinstance(projection, Galerkin) and self.presumes_definite:
                (coordinates,), failed = projection.solve_definite(theta, phi, [len(self)])
                if failed:
                    raise NotDefinite
            else:
                coordinates = projection.solve(theta, phi)
            return residual.relative_norms(theta, phi, coordinates, system.load_scales)[1]

        return relative_residuals

    def projection(self) -> Projection:
        """The projection on the basis as it is now."""
        if self._projection is None:
            with self.sketcher.watch("projection"):
                self._projection = self._projected(self.projection_name)
        return self._projection

    def final_projection(self) -> Projection:
        """The same without training's caches, so a loaded model gives the very same numbers."""
        found, self._projection = self.projection(), None
        return MinimalResidual(found.residual) if isinstance(found, MinimalResidual) else found

    def _projected(self, name: str) -> Projection:
        if name == "galerkin":
            return self.classical_galerkin()
        residual = self.working()
        if name == "sketched_minres":
            return self._matrices.minres(residual)
        return Galerkin(name, *sketched_products(self.sketched, residual), hermitian=False)

    def classical_galerkin(self) -> Galerkin:
        """The Galerkin projection on a kept basis, whichever projection is in use."""
        return self._matrices.galerkin(self.kept)


def _padded(rows: list[np.ndarray], width: int) -> np.ndarray:
    padded = [np.pad(row, (0, width - len(row))) for row in rows]
    return np.array(padded, SCALAR).reshape(len(rows), width)


def sketched_products(
    tests: np.ndarray, residual: SketchedResidual
) -> tuple[np.ndarray, np.ndarray]:
    """The products of sketched test vectors with the images (m, tests, r) and the loads."""
    size, terms, _ = residual.images.shape
    matrices = (tests.conj() @ residual.flat_images.T).reshape(len(tests), size, terms)
    return np.ascontiguousarray(matrices.transpose(2, 0, 1)), residual.loads @ tests.conj().T
