"""The sketched POD of the block against the rows k and against the basis size r.

Errors are the mean squared distance of the snapshots from the basis, and Δ^POD is the sketch's own
indicator of it; both are relative to the snapshots' mean squared norm.
"""

import numpy as np
import study
from cases import block_case
from classical import FullSystem, basis_vectors
from draws import NAMES, orthonormal_coordinates, sketches

# Each option's quick value, and its values under --large and --paper.
PRESETS = {
    "block": {
        "dofs": (500, 3000, 120_000),
        "train": (100, 1000, 1000),
        "size": (20, 100, 100),
        "largest": (50, 300, 300),
        "draws": (5, 20, 20),
        "rows": ([30, 100, 400], [150, 250, 500, 1000], [150, 250, 500, 1000, 2500]),
        "embeddings": (["gaussian", "srht"],) * 3,
    }
}
# The paper's k = 500, for its r = 100.
ROWS_PER_VECTOR = 5

args = study.arguments(__doc__, PRESETS, reads_basis=False)
fixed_rows = ROWS_PER_VECTOR * args.size
rows = sorted({*args.rows, fixed_rows})
study.require_rows(rows, args.size)
case = block_case(args.dofs)
system = FullSystem(case.forms)

exact = case.reduce(args.train, args.size, method="exact_pod")
sketched = case.reduce(args.train, args.size, method="pod", sketch_size=fixed_rows)
snapshots = system.solutions(exact, case.training_set(args.train))
coordinates = orthonormal_coordinates(system, snapshots)
total = np.linalg.norm(coordinates) ** 2
largest = min(args.largest, fixed_rows - 1, args.train - 1)
sizes = np.unique(np.linspace(0, largest, 7).round().astype(int).clip(1))


def tails(squares):
    """What is left after the first 0, 1, 2, ... of `squares`, relative to the snapshots."""
    return np.append(np.cumsum(squares[::-1])[::-1], 0) / total


def method_of_snapshots(sketch, size):
    """The true errors and the indicators of the sketched POD, for all sizes up to `size`."""
    if len(sketch) < sketch.shape[1]:
        values, vectors = np.linalg.eigh(sketch @ sketch.conj().T)
        weights = sketch.conj().T @ vectors[:, ::-1][:, :size]
    else:
        values, vectors = np.linalg.eigh(sketch.conj().T @ sketch)
        weights = vectors[:, ::-1][:, :size]
    modes = np.linalg.qr(coordinates @ weights).Q
    parts = modes.conj().T @ coordinates
    rest = np.linalg.norm(coordinates - modes @ parts) ** 2
    return tails(np.append(np.linalg.norm(parts, axis=1) ** 2, rest)), tails(values[::-1])


def true_error(rb):
    basis = basis_vectors(rb)
    parts = np.linalg.solve(system.products(basis, basis), system.products(basis, snapshots))
    return np.sum(system.norms(snapshots - basis @ parts) ** 2) / total


optimal = tails(exact.pod.singular_values**2)
sizes = sizes[sizes < len(optimal) - 1]
results = {
    "against k": {"rows": rows, "optimal": true_error(exact)},
    "against r": {"sizes": sizes, "optimal": optimal[sizes]},
    "package": {
        "rows": fixed_rows,
        "exact_pod indicator": exact.pod.indicator * args.train / total,
        "error": true_error(sketched),
        "indicator": sketched.pod.indicator * args.train / total,
        "checked indicator": sketched.pod.checked_indicator * args.train / total,
    },
}
for kind in args.embeddings:
    by_rows = np.empty((2, args.draws, len(rows)))
    by_size = np.empty((2, args.draws, len(sizes)))
    for draw, position, sketch in sketches(system, snapshots, kind, rows, args.draws):
        is_fixed = rows[position] == fixed_rows
        curves = method_of_snapshots(sketch, max(args.size, largest) if is_fixed else args.size)
        by_rows[:, draw, position] = [curve[args.size] for curve in curves]
        if is_fixed:
            by_size[:, draw] = [curve[sizes] for curve in curves]
    for name, (errors, indicators) in {"against k": by_rows, "against r": by_size}.items():
        quantiles = {"error": study.quantiles(errors), "indicator": study.quantiles(indicators)}
        results[name][kind] = quantiles

figure, ((left, middle, right),) = study.panels(1, 3)
left.axhline(results["against k"]["optimal"], color="k", ls="--", lw=1)
middle.semilogy(sizes, optimal[sizes], "k--", lw=1, label="exact POD")
right.axhline(1, color="k", ls="--", lw=1)
for offset, (quantity, name) in enumerate({"error": "error", "indicator": "$Δ^{POD}$"}.items()):
    for index, kind in enumerate(args.embeddings):
        colour, label = f"C{2 * index + offset}", f"{name}, {NAMES[kind]}"
        study.plot_quantiles(left, rows, results["against k"][kind][quantity], label, colour)
        median = results["against r"][kind][quantity]["p=0.5"]
        middle.semilogy(sizes, median, ".-", color=colour, label=label)
        right.plot(sizes, median / optimal[sizes], ".-", color=colour)
    left.plot(fixed_rows, results["package"][quantity], "o", color="w", mec="k")
middle.plot([], [], "o", color="w", mec="k", label="SketchedReducedBasis")
left.set(title=f"r = {args.size}", xlabel="k", ylabel="relative mean squared error")
middle.set(title=f"k = {fixed_rows}, medians", xlabel="r")
right.set(title="the same over exact POD", xlabel="r")
middle.legend(fontsize="small")
study.finish(args, "pod", system, figure, results)
