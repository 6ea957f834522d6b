"""Measures speed and memory as ratios within one run. Let nothing else run beside it."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REDUCTORS = ("SimpleCoerciveRBReductor", "CoerciveRBReductor")
SIZES = {
    "quick": {
        "block": {"problem": "block", "size": 28, "training": 1000, "basis": 40},
        "gmsh": {"problem": "gmsh", "size": 25_000, "training": 1000, "basis": 40},
        "cloak": {"problem": "cloak", "size": 20_000, "training": 2000, "basis": 40},
        "larger_block": 62,
        "scaling_basis": 5,
    },
    "full": {
        "block": {"problem": "block", "size": 48, "training": 10_000, "basis": 100},
        "gmsh": {"problem": "gmsh", "size": 120_000, "training": 10_000, "basis": 100},
        "cloak": {"problem": "cloak", "size": 200_000, "training": 20_000, "basis": 150},
        "larger_block": 104,
        "scaling_basis": 20,
    },
}
IMPORT_SCRIPT = """
import sys, time, numpy, scipy
start = time.perf_counter()
import dolfinx_sketchmor
dolfinx_sketchmor.ReducedModel.load(sys.argv[1])
print(time.perf_counter() - start)
"""


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


class Run:
    def __init__(self, options, scratch):
        self.options, self.sizes = options, SIZES[options.size]
        self.model_path, self.matrices_path = f"{scratch}/model.npz", f"{scratch}/matrices"
        self.rows, self.results = [], {}

    def start(self, arguments, python=sys.executable, ranks=1, threads=1):
        launcher = [str(Path(python).parent / "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        # Under MPI the package must find its own share of the cores.
        environment = os.environ | ({} if ranks > 1 else limits)
        command = [*launcher, python, *arguments]
        job = subprocess.run(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True, timeout=7200
        )
        return json.loads(job.stdout.splitlines()[-1])

    def measure(self, case, arguments, ranks=1, threads=1, repeats=1):
        """The fastest run of a case, which is measured only once however many rows need it."""
        label = f"{case} {json.dumps(arguments)} ranks={ranks} threads={threads}"
        if label not in self.results:
            is_complex = arguments.get("problem") == "cloak"
            python = str(self.options.complex_python) if is_complex else sys.executable
            if case == "ours":
                tiny = {"size": 6 if arguments["problem"] == "block" else 2000, "basis": 2}
                warm_up = {"problem": arguments["problem"], "training": 9, **tiny}
                self.start(["-m", "benchmarks.cases", case, json.dumps(warm_up)], python)
            command = ["-m", "benchmarks.cases", case, json.dumps(arguments)]
            runs = [self.start(command, python, ranks, threads) for _ in range(repeats)]
            self.results[label] = result = min(runs, key=lambda run: run.get("seconds", 0))
            if case == "ours":
                result["title"] = (
                    f"{arguments['problem']}, {result['dofs']:,} dofs, {arguments['training']:,} "
                    f"points, r = {arguments['basis']}"
                    + f", a reserve of {result['reserve']}" * (result["reserve"] > 0)
                    + f", {ranks} ranks" * (ranks > 1)
                    + f", {threads} threads" * (threads > 1)
                )
            print(label, *runs, sep="\n    ", file=sys.stderr, flush=True)
        return self.results[label]

    def compare(self, what, top, bottom, unit, target=""):
        self.rows.append(
            f"| {what} | {figure(top)} / {figure(bottom)} {unit} | {top / bottom:.2f} | {target} |"
        )

    def our_block(self):
        return self.measure(
            "ours", self.sizes["block"] | {"model_path": self.model_path}, repeats=2
        )

    def against_plain_solves(self, name, own, target):
        case = self.sizes[name]
        arguments = {"problem": name, "size": case["size"], "count": case["basis"]}
        plain = self.measure("plain", arguments, repeats=2 if name == "block" else 1)
        what = f"{name}, {own['dofs']:,} dofs: ours / {case['basis']} plain solves"
        self.compare(what, own["seconds"], plain["seconds"], "s", target)

    def block(self):
        self.against_plain_solves("block", self.our_block(), "≤ 1.25")

    def reserve(self):
        """The same number of delivered vectors, by a tolerance that they do not reach."""
        case, path = self.sizes["block"], f"{self.model_path}.reserve.npz"
        cases = {"none": case | {"model_path": self.model_path}}
        for name in ("tol", "error_tol"):
            cases[name] = case | {"goal": {name: 1e-6}, "model_path": path}
        runs = {name: [self.measure("ours", arguments)] for name, arguments in cases.items()}
        for name in [*cases] * 2:  # In turns, as the machine's speed drifts.
            runs[name].append(
                self.start(["-m", "benchmarks.cases", "ours", json.dumps(cases[name])])
            )
        fastest = {name: min(run["seconds"] for run in found) for name, found in runs.items()}
        for name in ("tol", "error_tol"):
            what = (
                f"block: with `{name}` and a reserve of {runs[name][0]['reserve']} / without: time"
            )
            self.compare(what, fastest[name], fastest["none"], "s", "≤ 1.4")
        times = self.measure("queries", {"paths": [path, self.model_path]})
        for kind, what in {"batch": "… a query in a batch", "single": "… a single query"}.items():
            self.compare(what, *(1e6 * time for time in times[kind]), "µs", "≤ 2.2")

    def gmsh(self):
        self.against_plain_solves("gmsh", self.measure("ours", self.sizes["gmsh"]), "")

    def cloak(self):
        own = self.measure("ours", self.sizes["cloak"] | {"validated": 10})
        self.against_plain_solves("cloak", own, "≤ 2")
        error = f"{own['field_error']:.1e}"
        self.rows.append(f"| … largest relative field error at 10 unseen values | {error} | | |")

    def pymor(self):
        own, case = self.our_block(), self.sizes["block"]
        self.measure("export", {"size": case["size"], "path": self.matrices_path})
        for reductor in self.options.reductors:
            paths = {"path": self.matrices_path, "model_path": self.model_path}
            sizes = {"training": case["training"], "basis": case["basis"]}
            other = self.measure("pymor", paths | sizes | {"reductor": reductor})
            self.compare(f"{reductor} / ours: time", other["seconds"], own["seconds"], "s", "≥ 10")
            memory = other["megabytes"] / 1024, own["megabytes"] / 1024
            self.compare("… peak memory", *memory, "GB", "≥ 2")
            residuals = other["their_residual"], other["our_residual"]
            self.compare("… largest relative residual at unseen values", *residuals, "")
            query = other["their_query"] * 1e6
            self.compare("… a query in a batch", query, other["our_batch"] * 1e6, "µs", "≥ 10")
            self.compare("… a single query", query, other["our_single"] * 1e6, "µs", "≥ 3")

    def kernels(self):
        times = self.measure("kernels", {"size": self.sizes["block"]["size"], "length": 2**21})
        srht, theta = (
            [times[f"{side}_{k}"] * 1e3 for side in ("their", "our")] for k in ("srht", "theta")
        )
        self.compare("P-SRHT of 2²¹ entries: fht-cpu / ours", *srht, "ms", "≥ 1")
        self.compare("Θ on 9 vectors: SciPy and fht-cpu / ours", *theta, "ms", "≥ 2")

    def parallel(self):
        one, case = self.our_block(), self.sizes["block"]
        ranks = self.measure("ours", case, ranks=2, repeats=2)
        threads = self.measure("ours", case, threads=2)
        self.compare("block: 1 rank / 2 ranks", one["seconds"], ranks["seconds"], "s", "≥ 1.6")
        self.compare("block: 1 thread / 2 threads", one["seconds"], threads["seconds"], "s")
        for phase in ("theta", "sweep"):
            self.compare(f"… {phase}", one["phases"][phase], threads["phases"][phase], "s", "> 1")

    def scaling(self):
        case = self.sizes["block"] | {"basis": self.sizes["scaling_basis"]}
        base = self.measure("ours", case)
        finer = self.measure("ours", case | {"size": self.sizes["larger_block"]})
        denser = self.measure("ours", case | {"training": 10 * case["training"]})
        labels = f"{finer['dofs']:,} / {base['dofs']:,} dofs", "ten times the training set / once"
        for label, other in zip(labels, (finer, denser), strict=True):
            what = f"{label}, r = {case['basis']}: time"
            self.compare(what, other["seconds"], base["seconds"], "s", "≤ 12")
            memory = other["megabytes"] / 1024, base["megabytes"] / 1024
            self.compare("… peak memory", *memory, "GB", "≤ 12")

    def loading(self):
        self.our_block()
        elapsed = min(self.start(["-c", IMPORT_SCRIPT, self.model_path]) for _ in range(5))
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
        for result in self.results.values():
            if "phases" in result:
                figures = [result["seconds"], *(result["phases"][phase] for phase in phases)]
                lines.append(f"| {result['title']} | {' | '.join(f'{x:.1f}' for x in figures)} |")
        return "\n".join([*lines, "", f"{os.cpu_count()} cores, {platform.platform()}"])


def main():
    groups = [
        "block",
        "reserve",
        "kernels",
        "parallel",
        "loading",
        "scaling",
        "gmsh",
        "cloak",
        "pymor",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--reductors", nargs="+", choices=REDUCTORS, default=REDUCTORS)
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
