"""Starts each case as a process of its own, with this package or with the released one."""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASED = "89377c2"
# Small meshes, on which forms and kernels are compiled for all the ways that a large one takes.
WARM_UPS = {
    "block": {"size": 28, "basis": 25},
    "block64": {"size": 28, "basis": 4},
    "gmsh": {"size": 25_000, "basis": 25},
    "cloak": {"size": 2000, "basis": 2},
}


class Jobs:
    def __init__(self, complex_python, scratch):
        self._complex_python, self._scratch, self._warm = str(complex_python), Path(scratch), set()

    @cached_property
    def _released(self):
        """A folder with the released package alone, so that the benchmarks are today's."""
        command = ["git", "archive", RELEASED, "dolfinx_sketchmor"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=self._scratch, input=archive, check=True)
        return self._scratch

    def start(self, arguments, is_complex=False, released=False, ranks=1, threads=1, cold=False):
        """What Python prints last when it gets these arguments, as JSON."""
        python = self._complex_python if is_complex else sys.executable
        launcher = [str(Path(python).parent / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
        path = [self._released, ROOT] if released else [ROOT]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
        if ranks == 1:  # Under MPI the package must find its own share of the cores.
            environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        if cold:
            empty = tempfile.mkdtemp(dir=self._scratch)
            environment |= dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), empty)
        command = [*launcher, python, "-P", *arguments]
        job = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, check=True, timeout=7200
        )
        return json.loads(job.stdout.splitlines()[-1])

    def case(self, name, arguments, copies=1, **how):
        """The result of a function of `cases.py`; of the first, if `copies` run together."""
        problem, released = arguments.get("problem"), how.get("released", False)
        if name == "ours" and not how.get("cold") and (problem, released) not in self._warm:
            self._warm.add((problem, released))
            small = {"problem": problem, "training": 50, **WARM_UPS[problem]}
            self.case(
                name, small | {"afterwards": arguments.get("afterwards", [])}, released=released
            )
        command = ["-m", "benchmarks.cases", name, json.dumps(arguments)]
        is_complex = problem in ("cloak", "maxwell")
        with ThreadPoolExecutor(copies) as pool:
            result, *_ = pool.map(lambda _: self.start(command, is_complex, **how), range(copies))
        if name == "ours":
            assert Path(result["package"]).parent == (self._released if released else ROOT)
        print(name, arguments, how, result, sep="\n    ", file=sys.stderr, flush=True)
        return result

    def function(self, module, name, arguments):
        """The result of a function of another module."""
        result = self.start(["-m", f"benchmarks.{module}", name, json.dumps(arguments)])
        print(name, arguments, result, sep="\n    ", file=sys.stderr, flush=True)
        return result
