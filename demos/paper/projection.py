"""The errors of sketched Galerkin and minres against the rows k, and the coefficient a_r(μ).

On one fixed basis, as largest values over a test set: the error e_P, the residual Δ_P and the
output's error d_P, each relative to the largest solution, load or output.
"""

import numpy as np
import study
from cases import CASES
from classical import ClassicalModel, FullSystem, basis_vectors
from draws import NAMES, sketches
from scipy.linalg import get_blas_funcs

BLOCK_ROWS = [150, 250, 500, 1000, 2500]
CLOAK_ROWS = [300, 1000, 2500, 5000, 10_000, 15_000]
# Each option's quick value, and its values under --large and --paper.
PRESETS = {
    "block": {
        "dofs": (500, 15_000, 120_000),
        "train": (100, 2000, 10_000),
        "test": (20, 300, 1000),
        "size": (20, 100, 100),
        "draws": (10, 20, 20),
        "rows": ([30, 100, 200, 600], BLOCK_ROWS, BLOCK_ROWS),
        "package_rows": ([200], [1000], [500, 1000]),
        "embeddings": (list(NAMES), ["gaussian", "srht"], list(NAMES)),
    },
    "cloak": {
        "dofs": (1500, 20_000, 200_000),
        "train": (100, 5000, 20_000),
        "test": (20, 100, 1000),
        "size": (30, 150, 150),
        "draws": (10, 20, 20),
        "rows": ([60, 300, 3000], CLOAK_ROWS, CLOAK_ROWS),
        "package_rows": ([300], [1000], [1000, 15_000]),
        "embeddings": (["gaussian", "srht"], ["srht"], ["gaussian", "srht"]),
    },
}
MEASURES = {"error": "error $e_P$", "residual": "residual $Δ_P$", "output": "output error $d_P$"}
LABELS = {"galerkin": "Galerkin", "minres": "minres"}
COLOURS = {"galerkin": "C0", "minres": "C1"}
# Minres has reached its limit long before this many rows for each vector, and is dear beyond.
MINRES_ROWS_PER_VECTOR = 30

args = study.arguments(__doc__, PRESETS)
study.require_rows(args.rows + args.package_rows, args.size)
case = CASES[args.problem](args.dofs)
rb = case.basis(args.train, args.size, args.basis)
system = FullSystem(case.forms)
classical = ClassicalModel.on(system, rb)

mu = case.test_set(args.test)
points, solutions = system.points(mu), system.solutions(rb, mu)
best = classical.coordinates(solutions)
best_errors = system.norms(solutions - classical.basis @ best)
outputs, basis_outputs = system.output @ solutions, system.output @ classical.basis
scales = [system.norms(solutions).max(), classical.load_norms(points).max(), np.abs(outputs).max()]


def measure(coordinates):
    errors = np.hypot(best_errors, np.linalg.norm(coordinates - best, axis=0))
    residuals = classical.residual_norms(points, coordinates)
    return np.max([errors, residuals, np.abs(outputs - basis_outputs @ coordinates)], 1) / scales


def named(values):
    return dict(zip(MEASURES, values, strict=True))


def gram_of(columns):
    """CᴴC, for half the work of a general product."""
    update = get_blas_funcs("herk" if np.iscomplexobj(columns) else "syrk", [columns])
    upper = update(1, columns.T).conj()
    return upper + np.triu(upper, 1).conj().T


# a_r(μ)² is the largest ratio of ‖A(μ)w‖² in U′ to the same in U_r′.
inverses = np.linalg.inv(points.matrices(classical.products))
ratios = inverses.conj().mT @ points.normal_matrices(classical.gram) @ inverses
a_r = np.sqrt(np.linalg.eigvalsh(ratios)[:, -1])

results = {
    "a_r": {"least": a_r.min(), "median": np.median(a_r), "largest": a_r.max()},
    "best error in the span": best_errors.max() / scales[0],
    "classical": {
        "galerkin": named(measure(points.galerkin(classical.products))),
        "minres": named(measure(points.minres(classical.gram))),
    },
    "rows": args.rows,
}

vectors = np.hstack([classical.basis, classical.representers])
minres_count = max(1, sum(k <= MINRES_ROWS_PER_VECTOR * rb.size for k in args.rows))
for kind in args.embeddings:
    galerkin = np.empty((len(MEASURES), args.draws, len(args.rows)))
    minres = np.empty((len(MEASURES), args.draws, minres_count))
    for draw, position, sketch in sketches(system, vectors, kind, args.rows, args.draws):
        basis, terms = np.hsplit(sketch, [rb.size])
        galerkin[:, draw, position] = measure(points.galerkin(basis.conj().T @ terms))
        if position < minres_count:
            minres[:, draw, position] = measure(points.minres(gram_of(terms)))
    results[kind] = {
        "galerkin": named(map(study.quantiles, galerkin)),
        "minres": named(map(study.quantiles, minres)),
    }

# The whole package on the same span, with its default embedding: one draw for each k.
results["package"] = {"rows": args.package_rows}
for name in COLOURS:
    values = []
    for k in args.package_rows:
        model = case.model_on(rb, args.train, projection=f"sketched_{name}", sketch_size=k)
        change = classical.coordinates(basis_vectors(model))
        values.append(measure(change @ model.evaluate(mu).coefficients.T))
    results["package"][name] = named(np.transpose(values))

figure, grid = study.panels(len(args.embeddings), len(MEASURES), sharey="col")
for kind, row in zip(args.embeddings, grid, strict=True):
    for (quantity, title), axes in zip(MEASURES.items(), row, strict=True):
        for name, colour in COLOURS.items():
            values = results[kind][name][quantity]
            study.plot_quantiles(axes, args.rows, values, f"sketched {LABELS[name]}", colour)
            level = results["classical"][name][quantity]
            axes.axhline(level, color=colour, ls="--", lw=1, label=f"classical {LABELS[name]}")
            package = results["package"][name][quantity]
            axes.plot(args.package_rows, package, "o", color=colour, mec="k")
        axes.set(title=f"{title}, {NAMES[kind]}", xlabel="k")
grid[0, 0].plot([], [], "o", color="w", mec="k", label="SketchedReducedBasis")
grid[0, 0].legend(fontsize="small")
study.finish(args, f"projection_{args.problem}", system, figure, results)
