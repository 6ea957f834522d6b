"""Runs a function that builds a gmsh model: for DOLFINx on all ranks, or as a command."""

import argparse
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import gmsh
from dolfinx.io.gmsh import MeshData, model_to_mesh


@contextmanager
def _running_gmsh():
    # A user's gmsh settings, or several threads, would change the mesh.
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NumThreads", 1)
        yield
    finally:
        gmsh.finalize()


def distribute(generate, comm: MPI.Comm, dofs: int, gdim: int) -> MeshData:
    """Call `generate(dofs)` on rank 0, and share its mesh or its error with all ranks."""
    with ExitStack() as stack:
        failure = None
        if comm.rank == 0:
            try:
                stack.enter_context(_running_gmsh())
                generate(dofs)
            except Exception as error:  # gmsh raises nothing more specific
                failure = error
        if failure := comm.bcast(failure):
            raise failure
        return model_to_mesh(gmsh.model, comm, rank=0, gdim=gdim)


def command(generate, description: str, dofs: int, output: str) -> None:
    """Write the mesh to a file; `dofs` and `output` are the defaults of the two flags."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--dofs", type=int, default=dofs, help="roughly (default: %(default)s)")
    parser.add_argument("--output", default=output, help="file (default: %(default)s)")
    arguments = parser.parse_args()
    if MPI.COMM_WORLD.rank == 0:
        try:
            with _running_gmsh():
                generate(arguments.dofs)
                gmsh.write(arguments.output)
        except Exception as error:
            parser.error(str(error))
