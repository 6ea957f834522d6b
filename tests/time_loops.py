"""A script with a time loop, run as its author would: the reference for every scheme."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from form_cases import point_value
from ufl.algorithms.analysis import extract_type
from user_scripts import Script, as_list, flat

from dolfinx_sketchmor import PointValue


def norm(functions, forms):
    """In the inner product of the forms."""
    owned = [
        u.x.array[: u.function_space.dofmap.index_map.size_local * u.function_space.dofmap.bs]
        for u in functions
    ]
    x, y = forms.inner_product.createVecs()
    x.array[:] = np.pad(values := np.concatenate(owned), (0, x.getLocalSize() - len(values)))
    forms.inner_product.mult(x, y)
    found = np.sqrt(abs(x.dot(y)))
    x.destroy(), y.destroy()
    return found


@dataclass
class Loop(Script):
    """Its `options` have the argument `time`. `prepare` and `move` are called at every step.

    Attributes:
        start: Gives the states their initial values for μ.
        update: Does so after a step, from the list of solutions.
    """

    start: object = None
    update: object = None

    @property
    def time(self):
        return self.options["time"]

    @cached_property
    def _functionals(self):
        solution, found = as_list(self._problem.u), {}
        for name, output in self.options.get("outputs", {}).items():
            for form in flat(output):
                arguments = extract_type(form, ufl.Argument)
                form = ufl.replace(form, {each: self._own(each, solution) for each in arguments})
                found.setdefault(name, []).append(fem.form(form))
        return found

    def _outputs(self, solution):
        comm, found = solution[0].function_space.mesh.comm, {}
        for name, forms in self._functionals.items():
            found[name] = comm.allreduce(sum(map(fem.assemble_scalar, forms)))
        for name, output in self.options.get("outputs", {}).items():
            if isinstance(output, PointValue):
                (argument,) = extract_type(output.component, ufl.Argument)
                found[name] = point_value(self._own(argument, solution), output)
        return found

    def steps(self, mu, signals=None):
        """The solution and the outputs at each step. Afterwards all is as it was."""
        time, forms = self.time, self.forms
        inputs = [
            (c, (signals or {}).get(name, values)) for name, (c, values) in time.signals.items()
        ]
        inputs += [(time.t, time.times)] * (time.t is not None)
        states = [(f.x.array, f.x.array.copy()) for f in time.previous]
        states += [(constant.value, constant.value.copy()) for constant, _ in inputs]
        assert forms  # They read the initial values first.
        try:
            with self.at(mu):
                if self.start:
                    self.start(mu)
            for step in range(len(time.times)):
                for constant, values in inputs:
                    constant.value = values[step]
                with self.at(mu):
                    solution = as_list(self._problem.solve())
                    if self.finish:
                        self.finish(solution)
                    outputs = self._outputs(solution)
                yield solution, outputs
                self.update(*(u.x.array.copy() for u in solution))
        finally:
            for live, values in states:
                live[...] = values

    def outputs(self, mu, signals=None):
        rows = [outputs for _, outputs in self.steps(mu, signals)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def compare(self, rb, mu, signals=None, solve=None):
        """The error's and the solution's root mean squares, and the outputs."""
        reduced, squares, rows = (solve or rb.solve)(mu, signals=signals), np.zeros(2), []
        assert len(reduced) == len(self.time.times)
        for step, (solution, outputs) in enumerate(self.steps(mu, signals)):
            for own, expected in zip(gaps := as_list(reduced[step]), solution, strict=True):
                own.x.array[:] -= expected.x.array
            squares += np.square([norm(gaps, rb.forms), norm(solution, rb.forms)])
            rows.append(outputs)
        outputs = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return *np.sqrt(squares / len(reduced)), outputs


def root_mean_square(values):
    return np.sqrt(np.mean(np.abs(values) ** 2, axis=-1))
