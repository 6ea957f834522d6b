"""The parts of a reduced model, from a trained basis."""

import numpy as np

from ..online.error_estimate import ErrorScales
from ..online.outputs import Dual, Output
from ..online.parts import NOT_CERTIFIED, ModelParts
from ..parameters.names import TrainingRange
from .basis import Basis
from .dual import correction
from .growing_arrays import VectorStore
from .settings import Settings
from .sketcher import CHECK_ROWS

_NO_BASIS = "Certifying needs the basis vectors. Train a SketchedReducedBasis with keep_basis=True."


def model_parts(
    basis: Basis, duals: dict[str, Basis], mu_train: np.ndarray, settings: Settings
) -> ModelParts:
    """The model of a stationary linear problem. `mu_train` may be empty."""
    system, kind, scales = basis.system, settings.correction, basis.scales()
    rows, image_rows = basis.sketcher.rows, basis.sketcher.image_rows
    fewer = f" ({image_rows} to choose snapshots)" * (image_rows < rows)
    return ModelParts(
        parameters=system.parameters,
        operator=system.operator.coefficients,
        load=system.load.coefficients,
        lifting=system.lifting.coefficients,
        load_scales=system.load_scales,
        projection=basis.final_projection(),
        estimator=basis.estimator(),
        outputs=_outputs(basis),
        duals={
            name: Dual(dual.final_projection(), dual.estimator(), correction(kind, basis, dual))
            for name, dual in duals.items()
            if kind
        },
        training_range=TrainingRange.around(mu_train) if len(mu_train) else None,
        interpolation_errors=system.interpolation_errors,
        interpolation_tolerance=system.interpolation_tolerance,
        why_no_bounds=_NO_BASIS if basis.kept is None else NOT_CERTIFIED,
        scales=ErrorScales(scales.gram[0], scales.lifting_gram[0]),
        notes={
            "full problem": f"{system.layout.size:,} dofs",
            "sketch": f"{rows} rows{fewer}, and {CHECK_ROWS} more for the estimate",
            **system.notes,
        },
    )


def _outputs(basis: Basis) -> dict[str, Output]:
    system = basis.system
    liftings = system.vectors(system.lifting)
    outputs, start = {}, 0
    for name, terms in system.outputs.items():
        if name in system.quadratic:
            extended = VectorStore(system.comm, system.layout.owned)
            extended.extend(liftings)
            for _, block in basis.kept.blocks() if basis.kept else ():
                extended.extend(block)
            factors = extended.project(terms.tensors, extended)
        else:
            on_basis = basis.outputs[:, start : start + len(terms)]
            factors = np.vstack([system.output_terms(name, liftings), on_basis]).T.copy()
            start += len(terms)
        outputs[name] = Output(terms.coefficients, factors)
    return outputs
