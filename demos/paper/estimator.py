"""The sketched residual norm on the block: its accuracy against the rows k, and its round-off.

The accuracy is e_P^ind, the largest error of the estimate over the largest residual. For round-off,
vectors of the reduced space approach a solution that lies in it.
"""

import numpy as np
import study
from cases import block_case
from classical import ClassicalModel, FullSystem, basis_vectors
from draws import NAMES, sketches

from dolfinx_sketchmor.embeddings import SRHT, Gaussian

# Each option's quick value, and its values under --large and --paper.
PRESETS = {
    "block": {
        "dofs": (500, 15_000, 120_000),
        "train": (100, 2000, 10_000),
        "test": (20, 300, 1000),
        "size": (20, 100, 100),
        "draws": (10, 20, 20),
        "rows": ([10, 100, 1000], [10, 100, 1000], [10, 30, 100, 300, 1000, 3000]),
        "embeddings": (list(NAMES),) * 3,
    }
}
ROUND_OFF_ROWS = 100

args = study.arguments(__doc__, PRESETS)
case = block_case(args.dofs)
rb = case.basis(args.train, args.size, args.basis)
system = FullSystem(case.forms)

mu = case.test_set(args.test)
answer = rb.evaluate(mu)
solutions = basis_vectors(rb) @ answer.coefficients.T
residuals = system.residual_representers(system.points(mu), solutions)
norms = system.norms(residuals)


def estimate_error(estimates):
    return np.abs(estimates - norms).max() / norms.max()


results = {"rows": args.rows}
for kind in args.embeddings:
    errors = np.empty((args.draws, len(args.rows)))
    for draw, position, sketch in sketches(system, residuals, kind, args.rows, args.draws):
        errors[draw, position] = estimate_error(np.linalg.norm(sketch, axis=0))
    results[kind] = study.quantiles(errors)
    results[f"{kind}: exponent of k"] = study.slope(args.rows, results[kind]["p=0.5"])
results["package"] = estimate_error(answer.residual_norm)

# The solution at the first point of the greedy is in the reduced space.
classical = ClassicalModel.on(system, rb)
chosen, distances = rb.history[0].mu, np.logspace(-1, -16, 31)
points = system.points(np.tile(chosen, (len(distances), 1)))
solution = classical.coordinates(rb.solve_full(chosen).x.array[:, None])
directions = np.random.default_rng(0).standard_normal((rb.size, len(distances)))
steps = distances * np.linalg.norm(solution) * directions / np.linalg.norm(directions, axis=0)
coordinates, load = solution + steps, classical.load_norms(points)
round_off = {
    "exact": system.norms(system.residual_representers(points, classical.basis @ coordinates)),
    "expanded square": classical.residual_norms(points, coordinates),
}
for kind, embedding in {"gaussian": Gaussian, "srht": SRHT}.items():
    terms = case.forms.theta(embedding(ROUND_OFF_ROWS)).apply(classical.representers)
    round_off[kind] = np.linalg.norm(terms @ points.weights(coordinates), axis=0)
round_off = {name: values / load for name, values in round_off.items()}
exact = round_off.pop("exact")


def reliable_down_to(estimates):
    """The least residual down to which every estimate is within a factor of 1.5."""
    holds = np.logical_and.accumulate((estimates < 1.5 * exact) & (exact < 1.5 * estimates))
    return exact[holds].min(initial=1.0)


results["round-off"] = {
    "least residual tried": exact.min(),
    "reliable down to": {name: reliable_down_to(values) for name, values in round_off.items()},
    "package at that solution": rb.evaluate(chosen).relative_residual,
}

figure, ((left, right),) = study.panels(1, 2)
for index, kind in enumerate(args.embeddings):
    study.plot_quantiles(left, args.rows, results[kind], NAMES[kind], f"C{index}")
left.set(title="error of the estimate $e_P^{ind}$", xlabel="k")
right.loglog(exact, exact, color="0.7", lw=1)
for (name, values), style in zip(round_off.items(), ["k.", "C0x", "C1+"], strict=True):
    right.loglog(exact, values, style, label=NAMES.get(name, name))
right.set(title=f"round-off, k = {ROUND_OFF_ROWS}", xlabel="relative residual", ylabel="computed")
right.set_xlim(right=10)
left.legend(fontsize="small")
right.legend(fontsize="small")
study.finish(args, "estimator", system, figure, results)
