"""The parts of a reduced model, from a trained basis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ..distributed.arrays import SCALAR
from ..distributed.ranks import summed
from ..formulas.coefficients import Coefficients
from ..online.error_estimate import ErrorScales
from ..online.outputs import CONSTANT, LINEAR, Dual, Output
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
        conditions=system.conditions,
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
            main, *rest = _on_kept_basis(basis, name)
        else:
            on_liftings = summed(system.comm, liftings @ system.vectors(terms).T)
            factors = np.vstack([on_liftings, basis.outputs[:, start : start + len(terms)]])
            main, rest = Output(terms.coefficients, factors.T.copy(), LINEAR), []
            start += len(terms)
        if name in system.output_constants:
            constant = Coefficients([system.output_constants[name]])
            rest.append(Output(constant, np.ones(1, SCALAR), CONSTANT))
        outputs[name] = replace(main, rest=tuple(rest))
    return outputs


def _on_kept_basis(basis: Basis, name: str) -> Iterator[Output]:
    system = basis.system

    @cache
    def extended(is_conjugated: bool) -> VectorStore:
        store = VectorStore(system.comm, system.layout.owned)
        blocks = [block for _, block in basis.kept.blocks()] if basis.kept else []
        for block in (system.vectors(system.lifting), *blocks):
            store.extend(block.conj() if is_conjugated else block)
        return store

    for places, terms in system.parts_of(name).items():
        # A store conjugates the vectors on the left of its products.
        if len(places) == 2:
            factors = extended(not places[0]).project(terms.tensors, extended(places[1]))
        elif places[0]:
            factors = extended(False).products(system.vectors(terms))
        else:
            factors = extended(False).products(system.vectors(terms).conj()).conj()
        yield Output(terms.coefficients, factors, places)
