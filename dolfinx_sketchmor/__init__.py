"""Model order reduction of parametric PDEs by random sketching, for DOLFINx.

Names are imported on first use, so a stored model loads where only NumPy and SciPy are installed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import embeddings, plotting
    from .adapters.dirichlet import DirichletProfile
    from .adapters.forms import ParametricForms
    from .adapters.nonlinear.forms import NonlinearForms
    from .adapters.points import PointLoad, PointValue
    from .adapters.stepping.time_steps import TimeSteps
    from .adapters.varying.piecewise import Piecewise
    from .online.evaluation import Evaluation
    from .online.model import ReducedModel
    from .parameters.sampling import LogUniform, ParameterRanges, Uniform
    from .reduced_basis import SketchedReducedBasis
    from .snapshot_sketch import SnapshotSketch
    from .solvers.failures import SolveError

__version__ = "0.1.0"

__all__ = [
    "DirichletProfile",
    "Evaluation",
    "LogUniform",
    "NonlinearForms",
    "ParameterRanges",
    "ParametricForms",
    "Piecewise",
    "PointLoad",
    "PointValue",
    "ReducedModel",
    "SketchedReducedBasis",
    "SnapshotSketch",
    "SolveError",
    "TimeSteps",
    "Uniform",
    "embeddings",
    "plotting",
]

_MODULES = {
    "DirichletProfile": "adapters.dirichlet",
    "Evaluation": "online.evaluation",
    "LogUniform": "parameters.sampling",
    "NonlinearForms": "adapters.nonlinear.forms",
    "ParameterRanges": "parameters.sampling",
    "ParametricForms": "adapters.forms",
    "Piecewise": "adapters.varying.piecewise",
    "PointLoad": "adapters.points",
    "PointValue": "adapters.points",
    "ReducedModel": "online.model",
    "SketchedReducedBasis": "reduced_basis",
    "SnapshotSketch": "snapshot_sketch",
    "SolveError": "solvers.failures",
    "TimeSteps": "adapters.stepping.time_steps",
    "Uniform": "parameters.sampling",
}


def __getattr__(name: str) -> Any:
    if name in ("embeddings", "plotting"):
        return import_module(f".{name}", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        if not _MODULES[name].startswith(("online.", "parameters.")):
            import_module("mpi4py.MPI")  # It loads libmpi, which DOLFINx and PETSc then find.
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    except ModuleNotFoundError as error:
        if error.name not in ("mpi4py", "petsc4py", "dolfinx", "ufl", "basix"):
            raise
        raise ModuleNotFoundError(
            f"{name} needs DOLFINx, and {error.name} is missing. Use your DOLFINx environment, or "
            "install this package with its extra 'real' or 'complex'.",
            name=error.name,
        ) from error


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
