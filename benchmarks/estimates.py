"""Prints the table of docs/bounds.md: estimates against true errors, on hard problems."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from hard_problems import MAKERS

from dolfinx_sketchmor import SketchedReducedBasis

ERROR_TOL = 1e-3


def span(ratios):
    ends = (
        np.format_float_positional(x, 2, fractional=False, trim="-")
        for x in (min(ratios), max(ratios))
    )
    return " to ".join(ends)


def share(ratios):
    return np.mean((ratios >= 0.5) & (ratios <= 2))


for make in MAKERS:
    problem = make()
    rb = SketchedReducedBasis(problem.forms, problem.sample(1000), error_tol=ERROR_TOL)
    check = rb.validate(problem.sample(200, seed=1))
    answers, everywhere, clear = check.evaluation, [], []
    for name, errors in check.output_errors.items():
        ratios, sizes = answers.output_error_estimates[name] / errors, errors / check.errors
        everywhere.append(share(ratios))
        clear.append(share(ratios[sizes >= np.median(sizes) / 2]))
    cells = [
        make.__name__,
        f"{rb.size} + {rb._parts.reserve}",
        f"{check.relative_errors.max() / ERROR_TOL:.2g}",
        span(answers.error_estimate / check.errors),
        span(answers.relative_residual / check.relative_errors),
        f"{100 * min(clear):.0f} %, {100 * min(everywhere):.0f} %",
    ]
    print(f"| {' | '.join(cells)} |", flush=True)
