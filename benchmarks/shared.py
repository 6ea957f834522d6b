"""What both sides of a comparison use. It does not load DOLFINx, which would count as memory."""

import numpy as np

MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CHOLESKY = MUMPS | {"pc_type": "cholesky"}
END_TIME = 1.0


def sample(limits, shape, seed):
    return np.exp(np.random.default_rng(seed).uniform(*np.log(limits), shape))
