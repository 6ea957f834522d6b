"""Measures speed and memory as ratios within one run. Let nothing else run beside it."""

import argparse
import functools
import os
import platform
import tempfile
from pathlib import Path

import numpy as np
from jobs import RELEASED, ROOT, Jobs

REDUCTORS = ("SimpleCoerciveRBReductor", "CoerciveRBReductor")
SIZES = {
    "quick": {
        "block": {"problem": "block", "size": 28, "training": 1000, "basis": 40},
        "gmsh": {"problem": "gmsh", "size": 25_000, "training": 1000, "basis": 40},
        "cloak": {"problem": "cloak", "size": 20_000, "training": 2000, "basis": 40},
        "block64": {"problem": "block64", "size": 28, "training": 1000, "basis": 20},
        "maxwell": {"problem": "maxwell", "size": 10, "training": 50, "basis": 3},
        "heat": {"size": 28, "steps": 40, "training": 100, "basis": 12},
        "rubber": [[7, 3, 3], [17, 7, 7]],
        "larger_block": 62,
        "scaling_basis": 5,
    },
    "full": {
        "block": {"problem": "block", "size": 48, "training": 10_000, "basis": 100},
        "gmsh": {"problem": "gmsh", "size": 120_000, "training": 10_000, "basis": 100},
        "cloak": {"problem": "cloak", "size": 200_000, "training": 20_000, "basis": 150},
        "block64": {"problem": "block64", "size": 48, "training": 10_000, "basis": 100},
        "maxwell": {"problem": "maxwell", "size": 40, "training": 200, "basis": 10},
        "heat": {"size": 32, "steps": 100, "training": 1000, "basis": 60},
        "rubber": [[17, 9, 9], [40, 20, 20]],
        "larger_block": 104,
        "scaling_basis": 20,
    },
}
ROUNDS = 5
QUERIES = {"batch": "a query in a batch", "single": "a single query"}
IMPORT_SCRIPT = """
import sys, time, numpy, scipy
start = time.perf_counter()
import dolfinx_sketchmor
dolfinx_sketchmor.ReducedModel.load(sys.argv[1])
print(time.perf_counter() - start)
"""


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def fastest(runs):
    return min(runs, key=lambda run: run["seconds"])


class Run:
    def __init__(self, options, scratch):
        self.options, self.sizes, self.scratch = options, SIZES[options.size], scratch
        self.jobs, self.rows, self.trainings = Jobs(options.complex_python, scratch), [], {}

    def train(self, case, **how):
        """One training. The fastest of its kind is listed by phases."""
        result, name = self.jobs.case("ours", case, **how), case["problem"]
        title = (
            f"{name}, {result['dofs']:,} dofs, {case['training']:,} points, r = {case['basis']}"
            + f", a reserve of {result['reserve']}" * (result["reserve"] > 0)
            + "".join(f", {key}={value}" for key, value in how.items())
        )
        self.trainings[title] = fastest([result, self.trainings.get(title, result)])
        return result

    def plain(self, name):
        case = self.sizes[name]
        return self.jobs.case(
            "plain", {"problem": name, "size": case["size"], "count": case["basis"]}
        )

    def compare(self, what, top, bottom, unit, target=""):
        self.rows.append(
            f"| {what} | {figure(top)} / {figure(bottom)} {unit} | {top / bottom:.2f} | {target} |"
        )

    def model_path(self, name, released=False):
        return f"{self.scratch}/{name}{'_released' * released}.npz"

    def validated(self, name, released=False, certified=False):
        afterwards = ["validate"] + ["certify"] * certified
        case = self.sizes[name] | {"model_path": self.model_path(name, released)}
        how = {"released": True} if released else {}
        return self.train(case | {"afterwards": afterwards}, **how)

    @functools.cached_property
    def our_block(self):
        return self.validated("block", certified=True)

    def against_plain_solves(self, name, own, plain, target):
        what = f"{name}, {own['dofs']:,} dofs: ours / {self.sizes[name]['basis']} plain solves"
        self.compare(what, own["seconds"], plain["seconds"], "s", target)

    def against_released(self, own, released, speed="", memory=""):
        self.compare("… released / ours", released["seconds"], own["seconds"], "s", speed)
        sizes = own["megabytes"] / 1024, released["megabytes"] / 1024
        self.compare("… peak memory, ours / released", *sizes, "GB", memory)
        labels = [f"{kind} {of}" for of in ("error", "residual") for kind in ("mean", "largest")]
        for label, *values in zip(labels, own["accuracy"], released["accuracy"], strict=True):
            self.compare(f"… {label} at unseen values, ours / released", *values, "", "≤ 1.1")

    def queries(self, label, sides, targets):
        """Each side is a model's path, and whether the released package answers."""
        rounds = [
            [
                self.jobs.case("queries", {"path": path}, released=released)
                for path, released in sides
            ]
            for _ in range(ROUNDS)
        ]
        for (kind, what), target in zip(QUERIES.items(), targets, strict=True):
            times = (1e6 * min(run[kind] for run in side) for side in zip(*rounds, strict=True))
            self.compare(f"… {what}{label}", *times, "µs", target)

    def queries_against_released(self, name, targets):
        sides = [(self.model_path(name, released), released) for released in (True, False)]
        self.queries(", released / ours", sides, targets)

    def block(self):
        """In turns, as the machine's speed drifts."""
        own, plain = [self.our_block], [self.plain("block")]
        for _ in range(self.options.repeats - 1):
            own.append(self.train(self.sizes["block"] | {"afterwards": ["certify"]}))
            plain.append(self.plain("block"))
        self.against_plain_solves("block", fastest(own), fastest(plain), "≤ 0.5")
        times = min(run["certify"] for run in own), fastest(plain)["seconds"]
        self.compare("… `certify` / the plain solves", *times, "s", "≤ 0.4")
        released = self.validated("block", released=True)
        own.append(self.train(self.sizes["block"]))
        self.against_released(own[0] | own[-1], released, memory="≤ 1.1 GB")
        self.queries_against_released("block", ["≥ 1", "≥ 1"])

    def terms(self):
        own, released = self.validated("block64"), self.validated("block64", released=True)
        self.rows.append(f"| block64, {own['terms']} terms | | | |")
        self.against_released(own, released, speed="≥ 3")

    def set_up(self):
        own, released = (
            self.train(self.sizes["maxwell"], cold=True, **how) for how in ({}, {"released": True})
        )
        what = f"maxwell, {own['terms']} terms: set-up from empty caches, released / ours"
        self.compare(what, released["phases"]["set-up"], own["phases"]["set-up"], "s", "≥ 3")
        residuals = own["training_residual"], released["training_residual"]
        self.compare("… largest residual in training, ours / released", *residuals, "", "≤ 1.1")

    def reserve(self):
        """The same number of delivered vectors, by a tolerance that they do not reach."""
        case, paths = self.sizes["block"], [self.model_path(name) for name in ("reserve", "none")]
        cases = {"none": case | {"model_path": paths[1]}}
        for name in ("tol", "error_tol"):
            cases[name] = case | {"goal": {name: 1e-6}, "model_path": paths[0]}
        runs = {name: [] for name in cases}
        for name in [*cases] * self.options.repeats:
            runs[name].append(self.train(cases[name]))
        for name in ("tol", "error_tol"):
            own, bare = fastest(runs[name]), fastest(runs["none"])
            what = f"block: with `{name}` and a reserve of {own['reserve']} / without: time"
            self.compare(what, own["seconds"], bare["seconds"], "s", "≤ 1.4")
        self.queries("", [(path, False) for path in paths], ["≤ 2.2", "≤ 2.2"])

    def gmsh(self):
        self.against_plain_solves("gmsh", self.train(self.sizes["gmsh"]), self.plain("gmsh"), "")

    def cloak(self):
        own = self.validated("cloak")
        self.against_plain_solves("cloak", own, self.plain("cloak"), "≤ 0.8")
        self.against_released(own, self.validated("cloak", released=True), memory="≤ 1")
        self.queries_against_released("cloak", ["≥ 2.5", ""])

    def pymor(self):
        own, case, matrices = self.our_block, self.sizes["block"], f"{self.scratch}/matrices"
        self.jobs.case("export", {"size": case["size"], "path": matrices})
        for reductor in self.options.reductors:
            paths = {"path": matrices, "model_path": self.model_path("block")}
            sizes = {"training": case["training"], "basis": case["basis"]}
            other = self.jobs.case("pymor", paths | sizes | {"reductor": reductor})
            self.compare(f"{reductor} / ours: time", other["seconds"], own["seconds"], "s", "≥ 10")
            memory = other["megabytes"] / 1024, own["megabytes"] / 1024
            self.compare("… peak memory", *memory, "GB", "≥ 2")
            residuals = other["their_residual"], other["our_residual"]
            self.compare("… largest relative residual at unseen values", *residuals, "")
            query = other["their_query"] * 1e6
            self.compare("… a query in a batch", query, other["our_batch"] * 1e6, "µs", "≥ 10")
            self.compare("… a single query", query, other["our_single"] * 1e6, "µs", "≥ 3")

    def heat(self):
        case, path = self.sizes["heat"], self.model_path("heat")
        job = functools.partial(self.jobs.function, "heat")
        mesh = {name: case[name] for name in ("size", "steps")}
        job("ours", SIZES["quick"]["heat"] | {"training": 20})  # To compile forms and kernels.
        own = job("ours", case | {"model_path": path})
        loop = job("plain", mesh | {"count": 3})["seconds"]
        reserved = job("ours", case | {"goal": {"error_tol": 1e-4}})
        for label, run in (("heat", own), ("… with a reserve", reserved)):
            what = f"{label}: ours / {run['trajectories']} plain time loops"
            self.compare(what, run["seconds"], run["trajectories"] * loop, "s", "≤ 1")
        longer = job("ours", case | {"steps": 10 * case["steps"]})
        self.compare("… ten times the steps / once", longer["seconds"], own["seconds"], "s", "≤ 11")
        memory = longer["megabytes"] / 1024, own["megabytes"] / 1024
        self.compare("… peak memory", *memory, "GB", "≤ 1.3")
        job("export", mesh | {"path": (matrices := f"{self.scratch}/heat")})
        sizes = {name: case[name] for name in ("training", "basis")}
        sizes["modes"] = round(case["basis"] / own["trajectories"])
        other = job("pymor", sizes | {"path": matrices, "model_path": path})
        self.compare(
            "… `ParabolicRBReductor` / ours", other["seconds"], own["seconds"], "s", "≥ 10"
        )
        for label, *errors in zip(("mean", "largest"), other["errors"], own["errors"], strict=True):
            self.compare(f"… {label} error at unseen values", *errors, "", "≥ 1")
        query = other["their_query"] * 1e3
        self.compare("… a query in a batch", query, other["our_batch"] * 1e3, "ms", "≥ 10")
        self.compare("… a single query", query, other["our_single"] * 1e3, "ms")

    def rubber(self):
        job, meshes = functools.partial(self.jobs.function, "rubber"), self.sizes["rubber"]
        paths = [self.model_path(name) for name in ("coarse", "fine")]
        compiling = {"cells": [2, 2, 2], "training": 10, "error_tol": 0.1, "model_path": paths[0]}
        job("ours", compiling)
        coarse, own = (
            job("ours", {"cells": cells, "training": 1000, "error_tol": 1e-4, "model_path": path})
            for cells, path in zip(meshes, paths, strict=True)
        )
        solve = job("plain", {"cells": meshes[1], "count": 5, "model_path": paths[1]})["seconds"]
        (coarse_query, _), (batch, single) = 1e3 * np.array(job("queries", {"paths": paths}))
        what = f"rubber, {own['dofs']:,} dofs: ours / {own['solves']} plain solves"
        self.compare(what, own["seconds"], own["solves"] * solve, "s", "≤ 1.5")
        self.compare("… a plain solve / a query in a batch", 1e3 * solve, batch, "ms", "≥ 2,000")
        self.compare("… a plain solve / a single query", 1e3 * solve, single, "ms")
        what = f"{own['dofs']:,} / {coarse['dofs']:,} dofs: a query in a batch"
        self.compare(what, batch, coarse_query, "ms", "≤ 1.5")
        fits = (run["phases"]["quadrature"] for run in (own, coarse))
        self.compare("… time of all fits", *fits, "s", "≤ 12")
        for label, key in (("memory of a fit", "fit_megabytes"), ("peak memory", "megabytes")):
            self.compare(f"… {label}", own[key], coarse[key], "MB", "≤ 12")

    def kernels(self):
        times = self.jobs.case("kernels", {"size": self.sizes["block"]["size"], "length": 2**21})
        srht, theta = (
            [times[f"{side}_{k}"] * 1e3 for side in ("their", "our")] for k in ("srht", "theta")
        )
        self.compare("P-SRHT of 2²¹ entries: fht-cpu / ours", *srht, "ms", "≥ 1")
        self.compare("Θ on 9 vectors: SciPy and fht-cpu / ours", *theta, "ms", "≥ 2")

    def parallel(self):
        """Two cores share their cache and memory, whether for two ranks or for two jobs."""
        case, runs = self.sizes["block"], []
        for _ in range(self.options.repeats):
            runs.append([self.train(case, ranks=2), self.train(case, copies=2)])
        ranks, busy = map(fastest, zip(*runs, strict=True))
        what = "block: 2 ranks / 1 rank beside a second copy"
        self.compare(what, ranks["seconds"], busy["seconds"], "s", "≤ 0.6")
        residuals = ranks["training_residual"], busy["training_residual"]
        self.compare("… largest residual in training", *residuals, "", "1")
        threads, one = self.train(case, threads=2), self.train(case)
        self.compare("block: 2 threads / 1 thread", threads["seconds"], one["seconds"], "s")

    def scaling(self):
        case = self.sizes["block"] | {"basis": self.sizes["scaling_basis"]}
        base = self.train(case)
        finer = self.train(case | {"size": self.sizes["larger_block"]})
        denser = self.train(case | {"training": 10 * case["training"]})
        labels = f"{finer['dofs']:,} / {base['dofs']:,} dofs", "ten times the training set / once"
        for label, other in zip(labels, (finer, denser), strict=True):
            what = f"{label}, r = {case['basis']}: time"
            self.compare(what, other["seconds"], base["seconds"], "s", "≤ 12")
            memory = other["megabytes"] / 1024, base["megabytes"] / 1024
            self.compare("… peak memory", *memory, "GB", "≤ 12")

    def loading(self):
        assert self.our_block
        command = ["-c", IMPORT_SCRIPT, self.model_path("block")]
        elapsed = min(self.jobs.start(command) for _ in range(ROUNDS))
        self.rows.append(
            f"| import and load, after NumPy and SciPy | {elapsed:.3f} s | | < 0.2 s |"
        )

    def report(self):
        phases = ("set-up", "snapshots", "riesz", "theta", "projection", "sweep")
        lines = [
            "| what | measured | ratio | target |",
            "| --- | --- | --- | --- |",
            *self.rows,
            "",
        ]
        lines += [f"| seconds | total | {' | '.join(phases)} |", "| --- " * (2 + len(phases)) + "|"]
        for title, result in self.trainings.items():
            figures = [result["seconds"], *(result["phases"][phase] for phase in phases)]
            lines.append(f"| {title} | {' | '.join(f'{x:.1f}' for x in figures)} |")
        return "\n".join(
            [*lines, "", f"{os.cpu_count()} cores, {platform.platform()}; released is {RELEASED}"]
        )


def main():
    groups = "block terms cloak parallel set_up reserve kernels loading scaling gmsh pymor".split()
    groups += ["heat", "rubber"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--reductors", nargs="+", choices=REDUCTORS, default=REDUCTORS)
    parser.add_argument("--repeats", type=int, default=2, help="of the block's trainings")
    parser.add_argument("--complex-python", default=ROOT / ".venv-complex/bin/python")
    parser.add_argument("--output", type=Path, default=ROOT / "output")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        run = Run(options, scratch)
        for group in options.only:
            getattr(run, group)()
            (options.output / f"benchmark_{options.size}.md").write_text(run.report() + "\n")
    print(run.report())


if __name__ == "__main__":
    main()
