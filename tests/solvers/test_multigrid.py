"""R⁻¹ by multigrid, whose cycle is in single precision, against the matrix itself."""

import numpy as np
import pytest
from problems import COMPLEX, thermal_block

from dolfinx_sketchmor.distributed.arrays import destroying, multiply, random_block
from dolfinx_sketchmor.solvers.multigrid import Multigrid
from dolfinx_sketchmor.system.inner_product import InnerProduct


@pytest.mark.parametrize("scale", [1, 1e-50, 1e50])
@pytest.mark.parametrize("count", [1, 2, 10])
def test_multigrid_is_accurate_far_outside_the_range_of_single_precision(monkeypatch, scale, count):
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)
    system = thermal_block(8, dim=3).forms._problem.system
    layout, sizes = system.layout, np.array([0, *10.0 ** np.arange(-60, 61, 15)])[-count:, None]
    vectors = random_block(system.comm, len(sizes), layout.owned) * layout.free * sizes
    vectors *= 1 + 2j if COMPLEX else 1
    with destroying(system.inner_product.matrix * scale) as (matrix,):
        inner_product = InnerProduct(matrix, system.inner_product.factor, layout)
        found = inner_product.riesz(multiply([matrix], vectors)[:, 0] * layout.free)
    assert isinstance(inner_product._solve.__self__, Multigrid)
    assert (np.abs(found - vectors) <= inner_product.accuracy * sizes).all()


def test_the_cycle_is_symmetric_and_positive_on_any_ranks(monkeypatch):
    monkeypatch.setattr("dolfinx_sketchmor.system.inner_product.MULTIGRID_DOFS", 100)
    system = thermal_block(8, dim=3).forms._problem.system
    multigrid, owned = system.inner_product._solve.__self__, system.layout.owned
    levels = multigrid._new_work(8, np.float64).levels
    levels[0][0][:owned] = loads = random_block(system.comm, 8, owned).real.T
    multigrid._cycle(levels, 0)
    products = system.comm.allreduce(loads.T @ levels[0][1][:owned])
    assert np.abs(products - products.T).max() < 1e-6 * products.max()
    assert np.linalg.eigvalsh(products).min() > 0
