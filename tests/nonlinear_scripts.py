"""A script with a NonlinearProblem, run as its author would: the reference for nonlinear models."""

from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from problems import DIRECT
from user_scripts import as_list

from dolfinx_sketchmor import NonlinearForms, PointValue

NEWTON = DIRECT | {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-11,
    "snes_stol": 1e-10,
    "snes_error_if_not_converged": True,
}


@dataclass
class NonlinearScript:
    """The arguments of NonlinearForms, and what the author does around each solve.

    Attributes:
        ramp: In so many equal steps the parameters go from the values that they hold to μ.
        start: Gives the states their initial values for μ.
        prepare: Interpolates the data for μ.
        finish: Corrects the solution.
        plain: Arguments of NonlinearProblem that differ from ours.
    """

    F: object
    u: object
    parameters: dict
    low: object
    high: object
    options: dict = field(default_factory=dict)
    ramp: int = 1
    start: object = None
    prepare: object = None
    finish: object = None
    plain: dict = field(default_factory=dict)

    def changed(self, **changes):
        given = {"F": self.F, "u": self.u, "parameters": self.parameters} | self.options
        return NonlinearForms(**given | changes)

    @cached_property
    def forms(self):
        return self.changed()

    def sample(self, count, seed=0):
        return np.random.default_rng(seed).uniform(self.low, self.high, (count, len(self.low)))

    @cached_property
    def _problem(self):
        own = {name: self.options.get(name) for name in ("bcs", "entity_maps")}
        given = {"F": self.F, "u": self.u, "petsc_options": NEWTON} | own | self.plain
        return NonlinearProblem(**given, petsc_options_prefix="script_")

    @cached_property
    def _functionals(self):
        outputs, maps = self.options.get("outputs", {}), self.options.get("entity_maps")
        forms = {name: own for name, own in outputs.items() if not isinstance(own, PointValue)}
        return {name: fem.form(form, entity_maps=maps) for name, form in forms.items()}

    @property
    def live_arrays(self):
        """The values of all that a solve changes."""
        time = self.options.get("time")
        functions = [*as_list(self.u), *(time.previous if time else ())]
        constants = [*self.parameters.values(), *([time.t] if time and time.t else [])]
        return [own.x.array for own in functions] + [own.value for own in constants]

    @contextmanager
    def _restoring(self):
        assert self.forms  # They read the start first.
        saved = [(live, live.copy()) for live in self.live_arrays]
        try:
            yield
        finally:
            for live, values in saved:
                live[...] = values

    def _set(self, mu):
        for constant in self.parameters.values():
            values, mu = np.split(mu, [constant.value.size])
            constant.value = values.reshape(constant.value.shape)

    def _solve(self, mu):
        self._set(mu)
        if self.prepare:
            self.prepare(mu)
        self._problem.solve()
        if self.finish:
            self.finish()

    def reference(self, mu):
        """For each step, the Functions of the solution; and each output at each step."""
        time, solutions, outputs = self.options.get("time"), [], {}
        held = np.concatenate([own.value.ravel() for own in self.parameters.values()])
        with self._restoring():
            for share in np.arange(1, self.ramp) / self.ramp:
                self._solve(held + share * (mu - held))
            if self.start:
                self.start(mu)
            for now in time.times if time else [None]:
                if time and time.t:
                    time.t.value = now
                self._solve(mu)
                solutions.append([own.copy() for own in as_list(self.u)])
                for name, form in self._functionals.items():
                    value = form.mesh.comm.allreduce(fem.assemble_scalar(form))
                    outputs.setdefault(name, []).append(value)
                news = (
                    {old: new.x.array.copy() for old, new in time.previous.items()} if time else {}
                )
                for old, values in news.items():
                    old.x.array[:] = values
        return solutions, {name: np.array(values) for name, values in outputs.items()}

    def compare(self, rb, mu, solve=None):
        """The relative error of each field, the norm of the error, and the true outputs."""
        expected, outputs = self.reference(mu)
        found = (solve or rb.solve)(mu)
        squares = 0
        for own, true in zip(found if "time" in self.options else [found], expected, strict=True):
            for gap, function in zip(gaps := as_list(own), true, strict=True):
                gap.x.array[:] -= function.x.array
            squares += np.array([field_squares(rb.forms, gaps), field_squares(rb.forms, true)])
        error = np.sqrt(squares[0].sum() / len(expected))
        return np.sqrt(squares[0] / squares[1]), error, outputs


def field_squares(forms, functions):
    """The squared norm of each field in the inner product of the forms."""
    owned, labels = [], []
    for function in functions:
        V, first = (
            function.function_space,
            1 + max((own.max(initial=0) for own in labels), default=0),
        )
        count = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        own = np.full(len(function.x.array), first)
        for index in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
            own[V.sub(index).dofmap.list] = first + index
        owned.append(function.x.array[:count])
        labels.append(own[:count])
    x, y = (matrix := forms._problem.system.inner_product.matrix).createVecs()
    x.array[:] = np.concatenate(owned)
    matrix.mult(x, y)
    shares = np.bincount(np.concatenate(labels) - 1, (x.array.conj() * y.array).real, 8)
    x.destroy(), y.destroy()
    squares = functions[0].function_space.mesh.comm.allreduce(shares)
    spaces = (function.function_space for function in functions)
    return squares[: sum(V.num_sub_spaces if V.ufl_element().is_mixed else 1 for V in spaces)]
