"""Problems with blocks, submeshes, materials, data and shapes, solved as their authors would."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from form_cases import point_value
from problems import DIRECT
from ufl.algorithms.analysis import extract_type

from dolfinx_sketchmor import ParametricForms, Piecewise, PointValue


def as_list(solution):
    return list(solution) if isinstance(solution, list | tuple) else [solution]


def flat(forms):
    if isinstance(forms, list | tuple):
        return [form for entry in forms for form in flat(entry)]
    return [forms] if isinstance(forms, ufl.Form) else []


def tags_of(domain, formula, dim=None):
    """Tags from a function of the midpoints; where it is zero there is none."""
    topology, dim = domain.topology, domain.topology.dim if dim is None else dim
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = np.asarray(formula(mesh.compute_midpoints(domain, dim, entities).T), np.int32)
    return mesh.meshtags(domain, dim, entities[values > 0], values[values > 0])


def boundary_dofs(V, where=lambda x: x[0] == x[0]):
    dim = V.mesh.topology.dim - 1
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))


def errors(found, expected):
    """For each block, in the maximum norm; a block that is zero counts against the largest."""
    comm = as_list(expected)[0].function_space.mesh.comm
    gaps, sizes = np.array(
        [
            [comm.allreduce(np.abs(each).max(initial=0), MPI.MAX) for each in (a - b, b)]
            for a, b in zip(
                *([u.x.array for u in as_list(us)] for us in (found, expected)), strict=True
            )
        ]
    ).T
    return gaps / np.maximum(sizes, 1e-5 * sizes.max())


@dataclass
class Script:
    """The arguments of ParametricForms, and what the author does before each LinearProblem.

    Attributes:
        move: The new nodes for the old ones, (3, nodes), and μ; it moves all the `meshes`.
        prepare: Interpolates the data for μ.
        finish: Corrects the solution of LinearProblem.
        plain: Arguments of LinearProblem that differ from ours.
    """

    a: object
    L: object
    parameters: dict
    low: object
    high: object
    options: dict = field(default_factory=dict)
    move: object = None
    meshes: tuple = ()
    prepare: object = None
    finish: object = None
    plain: dict = field(default_factory=dict)

    def changed(self, **changes):
        given = {"a": self.a, "L": self.L, "parameters": self.parameters} | self.options
        return ParametricForms(**given | changes)

    @cached_property
    def forms(self):
        return self.changed()

    def sample(self, count, seed=0):
        width = sum(int(np.prod(shape)) for shape in self.forms.parameters.values())
        return np.random.default_rng(seed).uniform(self.low, self.high, (count, width))

    @cached_property
    def _problem(self):
        own = {name: self.options.get(name) for name in ("bcs", "entity_maps")}
        given = {"a": self.a, "L": self.L, "petsc_options": DIRECT} | own | self.plain
        return LinearProblem(**given, petsc_options_prefix="script_")

    @contextmanager
    def at(self, mu):
        rest = mu
        for name, item in self.parameters.items():
            shape = self.forms.parameters[name]
            values, rest = np.split(rest, [int(np.prod(shape))])
            if isinstance(item, Piecewise):
                tags, rows = (
                    item.cell_tags,
                    item.function.x.array.reshape(-1, len(values) // shape[0]),
                )
                present = np.unique(np.concatenate(tags.topology.comm.allgather(tags.values)))
                for tag, value in zip(present, values.reshape(shape[0], -1), strict=True):
                    rows[tags.find(tag)] = value
            else:
                item.value = values.reshape(shape)
        unmoved = [domain.geometry.x.copy() for domain in self.meshes]
        for domain in self.meshes:
            domain.geometry.x[:] = np.transpose(self.move(domain.geometry.x.T.copy(), mu.real))
        try:
            if self.prepare:
                self.prepare(mu)
            yield
        finally:
            for domain, points in zip(self.meshes, unmoved, strict=True):
                domain.geometry.x[:] = points

    def reference(self, mu):
        """The solution and the outputs."""
        outputs = self.options.get("outputs", {})
        with self.at(mu):
            solution = [u.copy() for u in as_list(self._problem.solve())]
            if self.finish:
                self.finish(solution)
            values = {
                name: self._integral(output, solution)
                for name, output in outputs.items()
                if not isinstance(output, PointValue)
            }
        for name in sorted(outputs.keys() - values.keys()):  # Points move with the mesh.
            (argument,) = extract_type(outputs[name].component, ufl.Argument)
            values[name] = point_value(self._own(argument, solution), outputs[name])
        return solution, values

    @staticmethod
    def _own(argument, solution):
        return next(u for u in solution if u.function_space is argument.ufl_function_space())

    def _integral(self, output, solution):
        total, numbers = 0, set()
        for form in flat(output):
            arguments = extract_type(form, ufl.Argument)
            numbers |= {argument.number() for argument in arguments}
            form = ufl.replace(form, {each: self._own(each, solution) for each in arguments})
            compiled = fem.form(form, entity_maps=self.options.get("entity_maps"))
            total += compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))
        return np.conj(total) if numbers == {0} else total

    def assert_matches(self, rb, mu_test=None, tolerance=1e-4):
        """Solutions and outputs are the author's, at values that training did not see."""
        assert rb.converged
        for mu in self.sample(2, seed=1) if mu_test is None else mu_test:
            expected, outputs = self.reference(mu)
            assert errors(rb.solve(mu), expected).max() < tolerance
            assert errors(rb.solve_full(mu), expected).max() < 1e-8
            for name, value in rb.evaluate(mu).outputs.items():
                np.testing.assert_allclose(value, outputs[name], rtol=tolerance, err_msg=name)
