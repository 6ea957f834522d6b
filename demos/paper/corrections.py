"""The output error d_P of the three primal-dual corrections against the rows k.

The reduced primal and dual solutions are fixed, so only the correction's inner product varies:
exact (s^pd), sketched (s^spd), or exact on the first dual basis vectors and sketched on the rest
(s^spd+).
"""

import numpy as np
import study
from cases import CASES, block_case
from classical import FullSystem, basis_vectors
from draws import NAMES, sketches

ROWS = [100, 300, 1000, 3000, 10_000]
# Each option's quick value, and its values under --large and --paper.
PRESETS = {
    "block": {
        "dofs": (500, 3000, 120_000),
        "train": (100, 1000, 10_000),
        "test": (20, 300, 1000),
        "size": (30, 100, 100),
        "draws": (10, 20, 20),
        "rows": ([50, 200, 800], ROWS, ROWS),
        "embeddings": (["gaussian", "srht"],) * 3,
    },
    "cloak": {
        "dofs": (1500, 6000, 200_000),
        "train": (100, 500, 20_000),
        "test": (20, 100, 1000),
        "size": (30, 150, 150),
        "draws": (10, 20, 20),
        "rows": ([50, 200, 800], ROWS, ROWS),
        "embeddings": (["gaussian", "srht"],) * 3,
    },
}
# The paper's k = 500 and i = 30, for its r = 100.
ROWS_PER_VECTOR = 5
EXACT_SHARE = 0.3
CORRECTIONS = {"classical": "$s^{pd}$", "sketched": "$s^{spd}$", "improved": "$s^{spd+}$"}

args = study.arguments(__doc__, PRESETS)
case = CASES[args.problem](args.dofs)
system = FullSystem(case.forms)
mu = case.test_set(args.test)
fixed = {**case.training_options, "sketch_size": ROWS_PER_VECTOR * args.size}

rb = case.basis(args.train, args.size, args.basis)
primal = case.model_on(rb, args.train, **fixed)
basis, coordinates, points = (
    basis_vectors(primal),
    primal.evaluate(mu).coefficients.T,
    system.points(mu),
)
if args.problem == "block":
    dual_case = block_case(args.dofs, dual=True)
    dual = dual_case.model_on(dual_case.basis(args.train, args.size), args.train, **fixed)
    dual_basis, dual_coordinates = basis_vectors(dual), dual.evaluate(mu).coefficients.T
else:
    # A is complex symmetric and the output is c·bᵀu, so the dual solution is the conjugate of -cu.
    load = system.loads @ points.phi[0]
    c = np.vdot(load, system.output) / np.vdot(load, load)
    dual_basis, dual_coordinates = basis.conj(), (-c * coordinates).conj()
solutions, dual_size = basis @ coordinates, dual_basis.shape[1]
residuals = system.residual_representers(points, solutions)
outputs = system.output @ system.solutions(rb, mu)

# w, the orthogonal projection of the dual solution on the first dual basis vectors.
first = int(np.ceil(EXACT_SHARE * dual_size))
gram = system.products(dual_basis, dual_basis)
coarse = np.zeros_like(dual_coordinates)
coarse[:first] = np.linalg.solve(gram[:first, :first], gram[:first] @ dual_coordinates)
exact_products = system.products(dual_basis, residuals)
uncorrected = system.output @ solutions


def output_error(estimates):
    return np.abs(outputs - estimates).max() / np.abs(outputs).max()


def term(coordinates, products):
    return np.vecdot(coordinates, products, axis=0)


results = {
    "uncorrected": output_error(uncorrected),
    "classical": output_error(uncorrected - term(dual_coordinates, exact_products)),
    "rows": args.rows,
}
vectors = np.hstack([dual_basis, residuals])
for kind in args.embeddings:
    errors = np.empty((2, args.draws, len(args.rows)))
    for draw, position, sketch in sketches(system, vectors, kind, args.rows, args.draws):
        products = sketch[:, :dual_size].conj().T @ sketch[:, dual_size:]
        sketched = term(dual_coordinates, products)
        improved = term(coarse, exact_products) + term(dual_coordinates - coarse, products)
        errors[:, draw, position] = [output_error(uncorrected - c) for c in (sketched, improved)]
    results[kind] = {"sketched": study.quantiles(errors[0]), "improved": study.quantiles(errors[1])}
    results[kind]["exponent of k"] = study.slope(args.rows, results[kind]["sketched"]["p=0.5"])

# The package's own option, which trains its dual basis and corrects with the projection's Θ.
results["package"] = {"rows": fixed["sketch_size"]}
for name in CORRECTIONS:
    model = case.model_on(rb, args.train, dual=name, **fixed)
    results["package"][name] = output_error(model.evaluate(mu).outputs[system.output_name])

figure, (row,) = study.panels(1, len(args.embeddings), sharey=True)
for kind, axes in zip(args.embeddings, row, strict=True):
    axes.axhline(results["uncorrected"], color="0.5", ls="--", lw=1, label="no correction")
    for index, (name, label) in enumerate(CORRECTIONS.items()):
        if name == "classical":
            axes.axhline(results[name], color=f"C{index}", ls="--", lw=1, label=label)
        else:
            study.plot_quantiles(axes, args.rows, results[kind][name], label, f"C{index}")
        axes.plot(fixed["sketch_size"], results["package"][name], "o", color=f"C{index}", mec="k")
    axes.set(title=f"output error $d_P$, {NAMES[kind]}", xlabel="k")
row[-1].plot([], [], "o", color="w", mec="k", label="SketchedReducedBasis")
figure.legend(*row[-1].get_legend_handles_labels(), loc="outside right center", fontsize="small")
study.finish(args, f"corrections_{args.problem}", system, figure, results)
