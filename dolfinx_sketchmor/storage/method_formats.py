"""Where the state of each method lies in a reduction's index. docs/formats.md describes it."""

from typing import Any, Generic, TypeVar

import numpy as np

from ..distributed.arrays import SCALAR
from ..offline.decomposition import PodSummary
from ..offline.given_basis import GivenBasis
from ..offline.greedy import Greedy
from ..offline.growing_arrays import VectorStore
from ..offline.method import Method, Step
from ..offline.nonlinear.greedy import NonlinearGreedy
from ..offline.nonlinear.pod import NonlinearPod
from ..offline.nonlinear.samples import Solutions
from ..offline.pod import ExactPod, Pod
from ..offline.stepping.compression import Compressed
from ..offline.stepping.pod import TrajectoryPod
from ..offline.stepping.pod_greedy import PodGreedy
from ..offline.transposing import TransposedSketcher
from ..online.archive import Archive
from ..online.nonlinear.packing import pack_nonlinear, unpack_nonlinear
from ..online.packing import MAX_SIZE
from ..online.projections import PROJECTIONS
from ..parameters.options import require_choice, require_integer, require_number
from .sketch_file import pack_sketches, read_scalars, unpack_sketches

M = TypeVar("M", bound=Method)
G = TypeVar("G", bound=PodGreedy)


class MethodFormat(Generic[M]):
    """What all methods store: a basis and its history. `index` is 0 for the primal one."""

    def __init__(self, header: dict[str, Any], index: int) -> None:
        self.header, self.entry, self.prefix = header, header["spaces"][index], f"space{index}"

    def steps(self) -> int:
        """How many steps the stored method has taken."""
        size = require_integer("a basis size", self.entry["size"], 0)
        return size - require_integer("the reserve", self.entry.get("reserve", 0), 0, size)

    def pack(self, method: M, arrays: dict[str, np.ndarray]) -> list[VectorStore | None]:
        """Fill the header and `arrays`, and return any large vectors other than the basis."""
        basis, history = method.basis, method.history
        missing = np.full(len(method.problem.parameters.labels), np.nan, SCALAR)
        chosen = [missing if step.mu is None else step.mu for step in history]
        arrays |= pack_sketches(self.prefix, basis.sketches)
        arrays[f"{self.prefix}.loads"] = basis.sketcher.loads
        arrays[f"{self.prefix}.chosen"] = np.reshape(chosen, (len(chosen), len(missing)))
        arrays[f"{self.prefix}.errors"] = np.array([step.error for step in history], float)
        arrays[f"{self.prefix}.sampled"], arrays[f"{self.prefix}.samples"] = basis.stacked_samples()
        # Version 1 has the greedy's entries whatever the method is.
        arrays[f"{self.prefix}.stale"] = np.full(len(method.mu_train), np.inf)
        if method.stopping.interpolation_gains is not None:
            arrays[f"{self.prefix}.interpolation_gains"] = method.stopping.interpolation_gains
        is_transposed = isinstance(basis.sketcher, TransposedSketcher)
        self.entry |= {
            "size": len(basis),
            "rows": basis.sketcher.rows,
            "transposed_rows": basis.sketcher.image_rows if is_transposed else None,
            "projection": basis.projection_name,
            "presumes_definite": basis.presumes_definite,
            "worst": method.worst,
            "reserve": method.spare,
            "estimated": method.stopping.estimated,
            "understatement": method.stopping.understatement,
            "mismatch": method.mismatch,
            "given": isinstance(method, GivenBasis),
            "finished": method.finished,
        }
        return []

    def unpack(self, method: M, archive: Archive) -> list[tuple[VectorStore | None, int]]:
        """Fill a new method, and return what `pack` did, each with the vectors that it is owed."""
        basis, entry, prefix = method.basis, self.entry, self.prefix
        size = require_integer("a basis size", entry["size"], 0, MAX_SIZE)
        basis.projection_name = require_choice("the projection", entry["projection"], PROJECTIONS)
        if archive.version > 3 and (rows := entry["transposed_rows"]) is not None:
            most = basis.sketcher.rows
            least = 1 if basis.only_chooses else most
            if basis.kept is None:
                raise ValueError("it has a transposed sketch, but no basis")
            rows = require_integer("transposed_rows", rows, least, most)
            basis.use(TransposedSketcher(basis.sketcher, rows))
        basis.append(unpack_sketches(archive, prefix, size, basis.sketches))
        shape = len(basis.system.load), basis.sketches.images.shape[2]
        basis.sketcher.loads = read_scalars(archive, f"{prefix}.loads", *shape)
        basis.presumes_definite = _flag(entry["presumes_definite"])
        chosen = archive.array(f"{prefix}.chosen", (size, method.mu_train.shape[1]), finite=False)
        errors = archive.array(f"{prefix}.errors", (size,), "real", finite=False)
        method.history = [
            Step(index + 1, None if np.isnan(mu).any() else mu, float(error))
            for index, (mu, error) in enumerate(zip(chosen, errors, strict=True))
        ]
        if archive.version < 3:  # No reserve, and a true error in place of the estimate.
            entry = entry | {
                "reserve": 0,
                "estimated": entry["true_error"] or None,
                "mismatch": None,
            }
        else:
            width = len(basis.system.parameters.labels)
            sampled = read_scalars(archive, f"{prefix}.sampled", None, width)
            samples = read_scalars(archive, f"{prefix}.samples", len(sampled), size)
            basis.samples = list(zip(sampled, samples, strict=True))
        method.spare = require_integer("the reserve", entry["reserve"], 0, size)
        method.worst, method.finished = _optional(entry["worst"]), _flag(entry["finished"])
        method.mismatch = _optional(entry["mismatch"])
        method.stopping.estimated = _optional(entry["estimated"])
        method.stopping.understatement = require_number("a ratio", entry["understatement"])
        if (name := f"{prefix}.interpolation_gains") in archive:
            count = 1 + len(basis.system.outputs)
            method.stopping.interpolation_gains = archive.array(name, (count,), "real")
        return []


class _GreedyFormat(MethodFormat[Greedy]):
    def pack(self, method: Greedy, arrays: dict[str, np.ndarray]) -> list[VectorStore | None]:
        stores = super().pack(method, arrays)
        arrays[f"{self.prefix}.stale"] = method.stale
        if method.confirmed is not None:
            arrays[f"{self.prefix}.confirmed"] = method.confirmed
        return stores

    def unpack(self, method: Greedy, archive: Archive) -> list[tuple[VectorStore | None, int]]:
        shape = method.stale.shape
        method.stale = archive.array(f"{self.prefix}.stale", shape, "real", finite=False).copy()
        if f"{self.prefix}.confirmed" in archive:
            method.confirmed = archive.array(f"{self.prefix}.confirmed", shape, "real").copy()
        return super().unpack(method, archive)


class _PodFormat(MethodFormat[Pod]):
    def steps(self) -> int:
        return require_integer("snapshots", self.header["snapshots"], 0)

    def pack(self, method: Pod, arrays: dict[str, np.ndarray]) -> list[VectorStore | None]:
        self.header["snapshots"] = len(method.snapshots)
        arrays |= pack_sketches("snapshots", method.snapshots.sketches)
        _pack_summary(self.header, method, arrays)
        return [*super().pack(method, arrays), method.snapshots.kept]

    def unpack(self, method: Pod, archive: Archive) -> list[tuple[VectorStore | None, int]]:
        stores, snapshots = super().unpack(method, archive), method.snapshots
        count = require_integer("snapshots", self.steps(), 0, len(method.mu_train))
        snapshots.append(unpack_sketches(archive, "snapshots", count, snapshots.sketches))
        if summary := _summary(archive):
            modes = sum(step.mu is None for step in method.history)
            require_integer("the rank", len(summary.singular_values), modes)
            method.summary = summary
        return [*stores, (snapshots.kept, count)]


class _PodGreedyFormat(MethodFormat[G]):
    def steps(self) -> int:
        return require_integer("trajectories", self.entry["solved"], 0)

    def pack(self, method: G, arrays: dict[str, np.ndarray]) -> list[VectorStore | None]:
        stores = super().pack(method, arrays)
        own = {
            name: np.array(getattr(method, name)) for name in ("stale", "gains", "tests", "stops")
        }
        arrays |= {f"{self.prefix}.{name}": values for name, values in own.items()}
        self.entry |= {"solved": method.solved, "floor": method.floor}
        return stores

    def unpack(self, method: G, archive: Archive) -> list[tuple[VectorStore | None, int]]:
        stores, prefix = super().unpack(method, archive), self.prefix
        for name, shape in {"stale": method.stale.shape, "gains": method.gains.shape}.items():
            values = archive.array(f"{prefix}.{name}", shape, "real", finite=False)
            if not (values >= 0).all():
                raise ValueError(f"{prefix}.{name} is negative or NaN")
            setattr(method, name, values.copy())
        method.tests = archive.array(f"{prefix}.tests", (None, 2), "real")
        stops = archive.array(f"{prefix}.stops", (None,), "integer")
        method.stops = _stops(stops, len(method.basis))
        method.solved = _PodGreedyFormat.steps(self)
        method.floor = require_number("an error", self.entry["floor"])
        return stores


class _TrajectoryPodFormat(_PodGreedyFormat[TrajectoryPod]):
    def steps(self) -> int:
        return require_integer("snapshots", self.header["snapshots"], 0)

    def pack(
        self, method: TrajectoryPod, arrays: dict[str, np.ndarray]
    ) -> list[VectorStore | None]:
        self.header["snapshots"] = method.taken
        self.entry["lost"] = [float(own.lost) for own in method.pool]
        arrays |= {f"pool{field}": own.sketches for field, own in enumerate(method.pool)}
        _pack_summary(self.header, method, arrays)
        return [*super().pack(method, arrays), *(own.vectors for own in method.pool)]

    def unpack(
        self, method: TrajectoryPod, archive: Archive
    ) -> list[tuple[VectorStore | None, int]]:
        stores, rows = super().unpack(method, archive), method.basis.sketcher.total_rows
        method.taken = require_integer("snapshots", self.steps(), 0, len(method.mu_train))
        method.pool = [
            Compressed(
                own.vectors,
                read_scalars(archive, f"pool{field}", None, rows),
                require_number("an error", lost),
            )
            for field, (own, lost) in enumerate(zip(method.pool, self.entry["lost"], strict=True))
        ]
        method.summary = _summary(archive)
        return [*stores, *((own.vectors, len(own.sketches)) for own in method.pool)]


class _NonlinearFormat(MethodFormat[NonlinearGreedy]):
    def steps(self) -> int:
        return require_integer("solves", self.entry["solved"], 0)

    def pack(
        self, method: NonlinearGreedy, arrays: dict[str, np.ndarray]
    ) -> list[VectorStore | None]:
        stores, taken = super().pack(method, arrays), method.taken.resized(len(method.basis))
        self.entry["model"], own = pack_nonlinear(method.model)
        own |= {"taken.mu": taken.mu, "taken.coordinates": taken.coordinates}
        own |= {"queue": method.queue, "findings": method.findings, "stops": np.array(method.stops)}
        arrays |= {f"state.{name}": values for name, values in own.items()}
        names = "solved", "level", "tightenings", "signs", "tests", "is_complete"
        self.entry |= {name: getattr(method, name) for name in names}
        _pack_summary(self.header, method, arrays)
        return stores

    def unpack(
        self, method: NonlinearGreedy, archive: Archive
    ) -> list[tuple[VectorStore | None, int]]:
        stores, entry, own = super().unpack(method, archive), self.entry, archive.within("state.")
        size, width, course = len(method.basis), method.mu_train.shape[1], method.problem.course
        method.model = unpack_nonlinear(own, entry["model"])
        if method.model.size != method.size or method.size + method.model.reserve > size:
            raise ValueError("its model and its bases do not match")
        mu = read_scalars(own, "taken.mu", None, width)
        coordinates = read_scalars(own, "taken.coordinates", len(mu), course.steps, size)
        method.taken = Solutions(mu, coordinates)
        method.queue = read_scalars(own, "queue", None, width)
        method.findings = own.array("findings", (None, 2), "real")
        method.stops = _stops(own.array("stops", (None,), "integer"), size)
        method.solved, method.level = self.steps(), require_number("an error", entry["level"])
        method.tightenings = require_integer("tightenings", entry["tightenings"], 0, 100)
        method.signs = [require_choice("a sign", sign, (-1, 1)) for sign in entry["signs"]]
        if entry["tests"] is not None:
            method.tests = [require_number("a factor", factor) for factor in entry["tests"]]
        method.is_complete, method.summary = _flag(entry["is_complete"]), _summary(archive)
        return stores


def _stops(stored: np.ndarray, size: int) -> list[int]:
    return sorted({0, *(require_integer("a size", stop, 0, size) for stop in stored.tolist())})


def _pack_summary(header: dict[str, Any], method: Method, arrays: dict[str, np.ndarray]) -> None:
    if pod := method.summary:
        arrays["singular_values"] = pod.singular_values
        header["pod"] = [pod.indicator, pod.checked_indicator, pod.mean_square]


def _summary(archive: Archive) -> PodSummary | None:
    if (errors := archive.header["pod"]) is None:
        return None
    values = archive.array("singular_values", (None,), "real")
    return PodSummary(values, *(require_number("an error", x) for x in errors))


FORMATS: dict[type[Method], type[MethodFormat]] = {
    Greedy: _GreedyFormat,
    GivenBasis: _GreedyFormat,
    Pod: _PodFormat,
    ExactPod: _PodFormat,
    PodGreedy: _PodGreedyFormat,
    TrajectoryPod: _TrajectoryPodFormat,
    NonlinearGreedy: _NonlinearFormat,
    NonlinearPod: _NonlinearFormat,
}


def is_untrained(archive: Archive) -> bool:
    """Whether the greedy has neither added to the user's own basis nor checked it."""
    entry = archive.header["spaces"][0]
    if archive.version > 2:
        return _flag(entry["given"])
    chosen = archive.array("space0.chosen", (None, None), finite=False)
    return entry["finished"] and not entry["true_error"] and bool(np.isnan(chosen).all())


def _optional(value: Any) -> float | None:
    return None if value is None else require_number("an error", value)


def _flag(value: Any) -> bool:
    return require_choice("a flag", value, (True, False))
