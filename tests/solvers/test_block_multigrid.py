"""R⁻¹ by multigrid, whose cycle is in single precision, against the matrix itself."""

import numpy as np
import pytest
from problems import COMPLEX, thermal_block

from dolfinx_sketchmor.distributed.arrays import destroying, multiply, random_block
from dolfinx_sketchmor.solvers.block_multigrid import BlockMultigrid
from dolfinx_sketchmor.system.inner_product import InnerProduct


@pytest.mark.parametrize("scale", [1, 1e-50, 1e50])
def test_multigrid_is_accurate_far_outside_the_range_of_single_precision(monkeypatch, scale):
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)
    system = thermal_block(8, dim=3).forms._problem.system
    layout, sizes = system.layout, np.array([0, *10.0 ** np.arange(-60, 61, 15)])[:, None]
    vectors = random_block(system.comm, len(sizes), layout.owned) * layout.free * sizes
    vectors *= 1 + 2j if COMPLEX else 1
    with destroying(system.inner_product.matrix * scale) as (matrix,):
        inner_product = InnerProduct(matrix, system.inner_product.factor, layout)
        found = inner_product.riesz(multiply([matrix], vectors)[:, 0] * layout.free)
    assert isinstance(inner_product._solve.__self__, BlockMultigrid)
    assert (np.abs(found - vectors) <= inner_product.accuracy * sizes).all()
