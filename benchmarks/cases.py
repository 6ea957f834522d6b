"""One measurement each. `run.py` starts each case as a process, which prints its result as JSON."""

import json
import pickle
import resource
import sys
import time
import warnings

from mpi4py import MPI

import numpy as np

COMM = MPI.COMM_WORLD
TEST_POINTS = 10_000
VALIDATED = 20
REPEATS = 5


def seconds(function, repeats=1):
    """The least time of a call, and its result."""
    best = np.inf
    for _ in range(repeats):
        COMM.barrier()
        start = time.perf_counter()
        result = function()
        COMM.barrier()
        best = min(best, time.perf_counter() - start)
    return best, result


def peak_megabytes():
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def plain(problem, size, count):
    """`count` calls of LinearProblem.solve(), without its construction."""
    from dolfinx.fem.petsc import LinearProblem

    from .models import build

    model = build(problem, size)
    options = {"petsc_options": model.plain_options, "petsc_options_prefix": "plain_"}
    solver = LinearProblem(model.a, model.L, bcs=model.bcs, **options)

    def solve_all():
        for mu in model.sample(count, seed=2):
            model.kappa.value = mu
            solver.solve()

    return {"seconds": seconds(solve_all)[0]}


def ours(problem, size, training, basis, model_path=None, goal=None, afterwards=()):
    """From the UFL forms to the model. With a `goal` such as a tol, it gets a reserve too."""
    import dolfinx_sketchmor

    from .models import build

    model = build(problem, size)
    mu_train = model.sample(training, seed=0)
    set_up, forms = seconds(model.forms)
    options = {"max_size": basis} | (goal or {"tol": 0})
    warnings.filterwarnings("ignore", ".*reached max_size")
    rest, rb = seconds(lambda: dolfinx_sketchmor.SketchedReducedBasis(forms, mu_train, **options))
    result = {
        "package": dolfinx_sketchmor.__path__[0],
        "seconds": set_up + rest,
        "megabytes": peak_megabytes(),
        "dofs": forms.function_space.dofmap.index_map.size_global,
        "terms": len(rb.forms.operator),
        "phases": rb.timings | {"set-up": set_up + rb.timings["set-up"]},
        "reserve": rb._parts.reserve if goal else 0,
        "training_residual": rb.history[-1].error,
    }
    if model_path and COMM.rank == 0:
        rb.model.save(model_path)
    if "validate" in afterwards:
        warnings.filterwarnings("ignore", ".*outside the training range")
        errors = rb.validate(model.sample(VALIDATED, seed=1)).relative_errors
        residuals = rb.evaluate(model.sample(1000, seed=1)).relative_residual
        result["accuracy"] = [errors.mean(), errors.max(), residuals.mean(), residuals.max()]
    if "certify" in afterwards:
        result["certify"] = seconds(rb.certify)[0]
    return result


def queries(path):
    """The time of a query to a model, alone and in a batch."""
    from dolfinx_sketchmor import ReducedModel

    from .shared import sample

    with np.load(path) as arrays:  # The real parts come first.
        limits = [arrays[f"training_range.{side}"][0] for side in ("lower", "upper")]
    model = ReducedModel.load(path)
    mu = sample(limits, (TEST_POINTS // 5, *model.parameters["kappa"]), 1)
    batch = seconds(lambda: model.evaluate(mu), 2)[0] / len(mu)
    single = seconds(lambda: [model.evaluate(value) for value in mu[:200]], 2)[0] / 200
    return {"batch": batch, "single": single}


def export(size, path):
    """Write the matrices for pyMOR, so that its time and memory leave out DOLFINx's."""
    from .models import build
    from .pymor_side import export_matrices

    model = build("block", size)
    with open(path, "wb") as file:
        pickle.dump((export_matrices(model.forms()), model.limits), file)
    return {}


def pymor(path, training, basis, reductor, model_path):
    """pyMOR's greedy; then queries to its model and to ours, in turns."""
    from dolfinx_sketchmor import ReducedModel

    from .pymor_side import reduce
    from .shared import sample

    with open(path, "rb") as file:
        data, limits = pickle.load(file)
    mu_train, mu_test = sample(limits, (training, 8), 0), sample(limits, (TEST_POINTS, 8), 1)
    elapsed, (theirs, load_norm) = seconds(lambda: reduce(*data, mu_train, basis, reductor))
    result = {"seconds": elapsed, "megabytes": peak_megabytes()}
    own, few = ReducedModel.load(model_path), mu_test[:500]
    parsed = [theirs.parameters.parse(mu) for mu in few]

    def ask_theirs():
        return [theirs.compute(output=True, solution_error_estimate=True, mu=mu) for mu in parsed]

    queries = {
        "their_query": (ask_theirs, len(few)),
        "our_single": (lambda: [own.evaluate(mu) for mu in few], len(few)),
        "our_batch": (lambda: own.evaluate(mu_test), len(mu_test)),
    }
    for _ in range(REPEATS):
        for name, (ask, count) in queries.items():
            result[name] = min(result.get(name, np.inf), seconds(ask)[0] / count)
    estimates = [answer["solution_error_estimate"].item() for answer in ask_theirs()]
    result["their_residual"] = max(estimates) / load_norm
    result["our_residual"] = own.evaluate(few).relative_residual.max()
    return result


def kernels(size, length):
    """P-SRHT and Θ against SciPy and fht-cpu."""
    from fht_cpu import fht
    from scipy import sparse

    from dolfinx_sketchmor.embeddings import SRHT, SparseSign

    from .models import build

    rng, rows = np.random.default_rng(0), 1000

    def reference_srht(length):
        signs, sampled = rng.choice([-1.0, 1.0], length), rng.choice(length, rows, replace=False)
        padded = np.zeros(length)

        def apply(vector):
            np.multiply(vector, signs[: len(vector)], out=padded[: len(vector)])
            padded[len(vector) :] = 0
            return fht(padded)[sampled] / np.sqrt(rows)

        return apply

    vector, srht, reference = rng.standard_normal(length), SRHT(rows), reference_srht(length)
    theta = build("block", size).forms().theta(SparseSign(rows))
    ((factors, dofs, _),) = theta.factor.groups
    columns = np.broadcast_to(dofs[:, None], factors.shape).astype(np.int32)
    Q = sparse.csr_array(
        (factors.ravel(), columns.ravel(), np.arange(0, factors.size + 1, dofs.shape[1]))
    )
    Q.eliminate_zeros()
    block = rng.standard_normal((9, Q.shape[1]))
    transform = reference_srht(1 << (Q.shape[0] - 1).bit_length())
    pairs = {
        "our_srht": lambda: srht.apply(vector),
        "their_srht": lambda: reference(vector),
        "our_theta": lambda: theta.apply(block.T),
        "their_theta": lambda: [transform(Q @ x) for x in block],
    }
    times = [[seconds(function, 3)[0] for function in pairs.values()] for _ in range(REPEATS)]
    return dict(zip(pairs, np.min(times, axis=0), strict=True))


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
