"""The parts of a reduced model, from a trained basis."""

import numpy as np

from ..online.outputs import Dual, Output
from ..online.parts import NOT_CERTIFIED, ModelParts
from ..online.projections import MinimalResidual, Projection
from ..parameters.names import TrainingRange
from .growing_arrays import VectorStore
from .model_sketch import ModelSketch

_NO_BASIS = "Certifying needs the basis vectors. Train a SketchedReducedBasis with keep_basis=True."


def model_parts(
    sketch: ModelSketch, projection: Projection, mu: np.ndarray, duals: dict[str, Dual]
) -> ModelParts:
    """The model on the basis of `sketch`, trained at the rows of `mu` if there are any."""
    system = sketch.system
    return ModelParts(
        parameters=system.parameters,
        operator=system.operator.coefficients,
        load=system.load.coefficients,
        lifting=system.lifting.coefficients,
        load_scales=system.load_scales,
        projection=without_training_data(projection),
        estimator=sketch.estimator(),
        outputs=_outputs(sketch),
        duals=duals,
        training_range=TrainingRange.around(mu) if len(mu) else None,
        interpolation_errors=system.interpolation_errors,
        interpolation_tolerance=system.interpolation_tolerance,
        why_no_bounds=_NO_BASIS if sketch.basis is None else NOT_CERTIFIED,
        notes={
            "full problem": f"{system.layout.size:,} dofs",
            "sketch": f"{sketch.sketcher.rows} rows, and {sketch.estimator().loads.shape[1]} more "
            "for the estimate",
            **system.notes,
        },
    )


def without_training_data(projection: Projection) -> Projection:
    """The projection as a file holds it, so that a loaded model gives the very same numbers."""
    return (
        MinimalResidual(projection.residual)
        if isinstance(projection, MinimalResidual)
        else projection
    )


def _outputs(sketch: ModelSketch) -> dict[str, Output]:
    system = sketch.system
    liftings = system.vectors(system.lifting)
    outputs, start = {}, 0
    for name, terms in system.outputs.items():
        if name in system.quadratic:
            extended = VectorStore(system.comm, system.layout.owned)
            extended.extend(liftings)
            for _, block in sketch.basis.blocks() if sketch.basis else ():
                extended.extend(block)
            factors = extended.project(terms.tensors, extended)
        else:
            on_basis = sketch.outputs[:, start : start + len(terms)]
            factors = np.vstack([system.output_terms(name, liftings), on_basis]).T.copy()
            start += len(terms)
        outputs[name] = Output(terms.coefficients, factors)
    return outputs
