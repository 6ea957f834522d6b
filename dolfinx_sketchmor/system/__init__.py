"""The affine full-order system on PETSc objects, its solvers, and the sketching map Θ = ΩQ."""
