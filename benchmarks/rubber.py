"""A neo-Hookean block at large strain. As in `cases.py`, each case is a process of its own."""

import json
import sys
import tracemalloc

import numpy as np

from .cases import COMM, peak_megabytes, seconds
from .shared import CHOLESKY

NEWTON = CHOLESKY | {"snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
LOW, HIGH = [1, 0, 0.2, 0], [4, 0.2, 1, 0.5]


def sample(count, seed):
    return np.random.default_rng(seed).uniform(LOW, HIGH, (count, len(LOW)))


class Rubber:
    """Clamped at one end, and pulled and sheared at the other, under its own weight."""

    def __init__(self, cells):
        import ufl
        from dolfinx import fem, mesh

        domain = mesh.create_box(COMM, [[0, 0, 0], [2, 1, 1]], cells)
        V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
        self.u, v = fem.Function(V), ufl.TestFunction(V)
        names = "lame", "weight", "pull", "shear"
        self.parameters = {name: fem.Constant(domain, 0.0) for name in names}
        lame, weight, *moves = self.parameters.values()
        F = ufl.variable(ufl.Identity(3) + ufl.grad(self.u))
        log_J = ufl.ln(ufl.det(F))
        energy = (ufl.tr(F.T * F) - 3) / 2 - log_J + lame / 2 * log_J**2
        self.F = (ufl.inner(ufl.diff(energy, F), ufl.grad(v)) + weight * v[2]) * ufl.dx
        self.outputs = {"energy": energy * ufl.dx}

        def dofs(space, end):
            facets = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], end))
            return fem.locate_dofs_topological(space, 2, facets)

        self.bcs = [fem.dirichletbc(np.zeros(3), dofs(V, 0), V)]
        self.bcs += [fem.dirichletbc(c, dofs(V.sub(i), 2), V.sub(i)) for i, c in enumerate(moves)]


def plain(cells, count, model_path):
    """NonlinearProblem from rest at unseen values, and the model's energies against its own."""
    from dolfinx import fem
    from dolfinx.fem.petsc import NonlinearProblem

    from dolfinx_sketchmor import ReducedModel

    body, points, times, energies = Rubber(cells), sample(count, seed=1), [], []
    options = {"petsc_options": NEWTON, "petsc_options_prefix": "plain_"}
    problem = NonlinearProblem(body.F, body.u, bcs=body.bcs, **options)
    energy = fem.form(body.outputs["energy"])
    for mu in points:
        for constant, value in zip(body.parameters.values(), mu, strict=True):
            constant.value = value
        body.u.x.array[:] = 0
        times.append(seconds(problem.solve)[0])
        energies.append(fem.assemble_scalar(energy))
    found = ReducedModel.load(model_path).evaluate(points).outputs["energy"]
    return {"seconds": np.mean(times), "error": np.abs(found / energies - 1).max()}


def ours(cells, training, error_tol, model_path):
    """From the UFL form to the model."""
    from dolfinx_sketchmor import NonlinearForms, SketchedReducedBasis

    def train():
        forms = NonlinearForms(body.F, body.u, body.parameters, bcs=body.bcs, outputs=body.outputs)
        options = {"error_tol": error_tol, "petsc_options": CHOLESKY}
        return SketchedReducedBasis(forms, sample(training, seed=0), **options)

    body = Rubber(cells)
    elapsed, rb = seconds(train)
    rb.model.save(model_path)
    method = rb._training.primal
    return {
        "seconds": elapsed,
        "megabytes": peak_megabytes(),
        "dofs": len(body.u.x.array),
        "solves": method.solved,
        "sizes": [rb.size, method.spare],
        "points": [
            own.residual.point_count for own in (method.model.projection, method.model.wider)
        ],
        "phases": rb.timings,
        "fit_megabytes": fit_megabytes(method),
    }


def fit_megabytes(method):
    """The tables of all points, and the most that one more fit on the whole basis allocates."""
    projector, (cloud,) = method._projector(len(method.basis)), method.problem.residual.clouds
    tables = {id(table): table for table in (*cloud.trials, *cloud.tests)}.values()
    kept = sum(own.data.nbytes + own.indices.nbytes + own.indptr.nbytes for own in tables)
    tracemalloc.start()
    projector.equations(method.taken, method.model.wider.residual.point_count, 4e-6)
    return (kept + tracemalloc.get_traced_memory()[1]) / 2**20


def queries(paths):
    """For each model in turn, the least time of a query in a batch and alone."""
    import warnings

    from dolfinx_sketchmor import ReducedModel

    warnings.filterwarnings("ignore", ".*outside the training range")
    models, mu = [ReducedModel.load(path) for path in paths], sample(500, seed=2)
    rounds = [
        [
            (
                seconds(lambda own=own: own.evaluate(mu))[0] / len(mu),
                seconds(lambda own=own: [own.evaluate(row) for row in mu[:20]])[0] / 20,
            )
            for own in models
        ]
        for _ in range(3)
    ]
    return np.min(rounds, axis=0).tolist()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
