"""The convergence of the classical greedy and of the package's sketched one.

The measure is Δ_P: the largest true residual on the training set, over the largest load.
"""

import numpy as np
import study
from cases import CASES
from classical import ClassicalModel, FullSystem, basis_vectors
from draws import NAMES

# Each option's quick value, and its values under --large and --paper.
PRESETS = {
    "block": {
        "dofs": (500, 3000, 120_000),
        "train": (100, 1000, 10_000),
        "size": (30, 100, 100),
        "rows": ([75, 300], [250, 500, 1000], [250, 500, 1000]),
        "embeddings": (["srht"],) * 3,
    },
    "cloak": {
        "dofs": (1500, 6000, 200_000),
        "train": (100, 500, 20_000),
        "size": (30, 150, 150),
        "rows": ([100, 3000], [1000, 10_000], [1000, 20_000]),
        "embeddings": (["srht"],) * 3,
    },
}

args = study.arguments(__doc__, PRESETS, reads_basis=False)
study.require_rows(args.rows, args.size)
case = CASES[args.problem](args.dofs)
system = FullSystem(case.forms)
mu = case.training_set(args.train)
points = system.points(mu)
sizes = np.unique(np.linspace(0, args.size, 11).round().astype(int).clip(1))


def convergence(rb):
    """Δ_P of the package's own solutions on the first vectors of its basis."""
    reference = ClassicalModel.on(system, rb)
    change = reference.coordinates(basis_vectors(rb))
    largest = []
    for size in sizes:
        coordinates = change[:size, :size] @ rb.model.truncate(size).evaluate(mu).coefficients.T
        largest.append(reference.residual_norms(points, coordinates).max())
    return np.array(largest) / reference.load_norms(points).max()


curves = {}
for kind in args.embeddings:
    for k in args.rows:
        options = {"projection": "sketched_galerkin", "embedding": kind, "sketch_size": k}
        curves[f"{NAMES[kind]}, k = {k}"] = convergence(
            case.reduce(args.train, args.size, **options)
        )
rb = case.reduce(args.train, args.size)
curves["package defaults"] = convergence(rb)

classical = ClassicalModel(system, args.size)
loads = classical.load_norms(points)
worst, largest = 0, []
for _ in range(args.size):
    classical.extend(system.solutions(rb, mu[[worst]]))
    residuals = classical.residual_norms(points, points.galerkin(classical.products))
    worst = residuals.argmax()
    largest.append(residuals[worst] / loads.max())
reference = np.array(largest)[sizes - 1]

later = sizes >= args.size / 2
results = {
    "sizes": sizes,
    "classical": reference,
    "sketched": curves,
    "over classical, geometric mean from r/2 on": {
        name: np.exp(np.log(values / reference)[later].mean()) for name, values in curves.items()
    },
}

figure, ((axes,),) = study.panels(1, 1)
axes.semilogy(range(1, args.size + 1), largest, "k", label="classical")
for name, values in curves.items():
    axes.semilogy(sizes, values, ".-", lw=1, label=name)
axes.set(title=f"greedy on the {args.problem}", xlabel="basis size", ylabel="residual $Δ_P$")
axes.legend(fontsize="small")
study.finish(args, f"greedy_{args.problem}", system, figure, results)
