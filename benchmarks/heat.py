"""The thermal block as a heat equation. As in `cases.py`, each case is a process of its own."""

import json
import pickle
import sys

import numpy as np

from .cases import REPEATS, peak_megabytes, seconds
from .shared import CHOLESKY, END_TIME, MULTIGRID, sample

TESTED = 10


class Heat:
    """Backward Euler from a cold start."""

    def __init__(self, size, steps):
        import ufl
        from dolfinx import fem

        from .models import build

        self.block = block = build("block", size)
        (v, self.u), self.times = block.a.arguments(), np.linspace(0, END_TIME, steps + 1)[1:]
        self.u_n, dt = fem.Function(v.ufl_function_space()), END_TIME / steps
        self.mass = ufl.inner(self.u, v) * ufl.dx
        self.a = (1 / dt) * self.mass + block.a
        self.L = ufl.inner(self.u_n, v) / dt * ufl.dx + block.L

    def forms(self):
        from dolfinx_sketchmor import ParametricForms, TimeSteps

        block, time = self.block, TimeSteps(self.times, {self.u_n: self.u})
        options = {"bcs": block.bcs, "outputs": {"mean": block.output}, "time": time}
        parameters = {"kappa": block.kappa}
        return ParametricForms(self.a, self.L, parameters, inner_product="h1_semi", **options)


def plain(size, steps, count):
    """The time of a loop that assembles its matrix once, with the faster of two solvers."""
    from petsc4py import PETSc

    from dolfinx import fem
    from dolfinx.fem import petsc

    heat = Heat(size, steps)
    a, L, bcs, state = fem.form(heat.a), fem.form(heat.L), heat.block.bcs, heat.u_n
    load = state.x.petsc_vec.duplicate()

    def loop(mu, options):
        heat.block.kappa.value, state.x.array[:] = mu, 0
        matrix = petsc.assemble_matrix(a, bcs=bcs)
        matrix.assemble()
        solver = PETSc.KSP().create()
        solver.setOperators(matrix)
        solver.setOptionsPrefix(options["pc_type"] + "_")
        for name, value in options.items():
            PETSc.Options(solver.getOptionsPrefix())[name] = value
        solver.setFromOptions()
        solver.setErrorIfNotConverged(True)
        solver.setInitialGuessNonzero(options is MULTIGRID)
        for _ in heat.times:
            load.zeroEntries()
            petsc.assemble_vector(load, L)
            petsc.set_bc(load, bcs)  # They are zero, so nothing needs lifting.
            solver.solve(load, state.x.petsc_vec)
        solver.destroy()
        matrix.destroy()

    points = heat.block.sample(count, seed=2)
    times = {
        options["pc_type"]: seconds(lambda o=options: [loop(mu, o) for mu in points])[0] / count
        for options in (CHOLESKY, MULTIGRID)
    }
    return times | {"seconds": min(times.values())}


def ours(size, steps, training, basis, model_path=None, goal=None):
    """From the UFL forms to the model, and its errors if it is kept."""
    import warnings

    from dolfinx_sketchmor import SketchedReducedBasis

    heat, options = Heat(size, steps), {"max_size": basis} | (goal or {"tol": 0})
    mu_train = heat.block.sample(training, seed=0)
    warnings.filterwarnings("ignore", ".*(reached max_size|outside the training range)")
    set_up, forms = seconds(heat.forms)
    rest, rb = seconds(lambda: SketchedReducedBasis(forms, mu_train, **options))
    result = {
        "seconds": set_up + rest,
        "megabytes": peak_megabytes(),
        "trajectories": rb._training.primal.solved,
        "phases": rb.timings | {"set-up": set_up + rb.timings["set-up"]},
    }
    if model_path:
        rb.model.save(model_path)
        errors = rb.validate(heat.block.sample(TESTED, seed=1)).relative_errors
        result["errors"] = [errors.mean(), errors.max()]
    return result


def export(size, steps, path):
    """Write the matrices for pyMOR, so that its time leaves out DOLFINx's."""
    from dolfinx import fem

    from .pymor_side import export_matrices

    heat = Heat(size, steps)
    mass = fem.assemble_matrix(fem.form(heat.mass)).to_scipy()
    free = np.setdiff1d(np.arange(mass.shape[0]), heat.block.bcs[0].dof_indices()[0])
    data = *export_matrices(heat.block.forms()), mass[free][:, free], steps
    with open(path, "wb") as file:
        pickle.dump((data, heat.block.limits), file)
    return {}


def pymor(path, training, basis, modes, model_path):
    """Its POD-greedy and its errors; then queries to its model and to ours, in turns."""
    from dolfinx_sketchmor import ReducedModel

    from .heat_pymor import reduce, relative_error

    with open(path, "rb") as file:
        data, limits = pickle.load(file)
    mu_train, mu_test = sample(limits, (training, 8), 0), sample(limits, (1000, 8), 1)
    elapsed, found = seconds(lambda: reduce(*data, mu_train, basis, modes))
    errors = np.array([relative_error(*found, mu) for mu in mu_test[:TESTED]])
    own, theirs = ReducedModel.load(model_path), found[-1]
    parsed = [theirs.parameters.parse(mu) for mu in mu_test[:100]]

    def ask_theirs():
        return [theirs.compute(output=True, solution_error_estimate=True, mu=mu) for mu in parsed]

    queries = {
        "their_query": (ask_theirs, len(parsed)),
        "our_single": (lambda: [own.evaluate(mu) for mu in mu_test[:100]], 100),
        "our_batch": (lambda: own.evaluate(mu_test), len(mu_test)),
    }
    result = {"seconds": elapsed, "errors": [errors.mean(), errors.max()]}
    for _ in range(REPEATS):
        for name, (ask, count) in queries.items():
            result[name] = min(result.get(name, np.inf), seconds(ask)[0] / count)
    return result


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
