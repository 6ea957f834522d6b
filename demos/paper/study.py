"""What the experiments share: their command line, their plots of quantiles, and their files."""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type
from draws import NAMES
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

PROBABILITIES = (0.1, 0.5, 0.9, 1.0)

_MEANINGS = {
    "dofs": "the size of the mesh, roughly",
    "train": "training points",
    "test": "test points",
    "size": "basis vectors, r",
    "largest": "the largest basis",
    "draws": "independent embeddings of each kind and size",
    "rows": "the sizes of the embedding, k",
    "package_rows": "the sizes at which SketchedReducedBasis itself runs",
    "embeddings": "the kinds of embedding",
}


def arguments(description, presets, reads_basis=True):
    """The options. `presets` has, for each problem, each option's value at the three sizes."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--problem", choices=list(presets), default="block")
    scale = parser.add_mutually_exclusive_group()
    scale.add_argument("--large", action="store_true", help="the sizes of docs/paper.md")
    scale.add_argument("--paper", action="store_true", help="the sizes of the paper")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    if reads_basis:
        meaning = "read the basis from this folder if it exists, else train it and put it there"
        parser.add_argument("--basis", type=Path, help=meaning)
    for name, (quick, *_) in presets["block"].items():
        kind = {"choices": list(NAMES)} if name == "embeddings" else {"type": _count}
        nargs = "+" if isinstance(quick, list) else None
        parser.add_argument(
            f"--{name.replace('_', '-')}", nargs=nargs, help=_MEANINGS[name], **kind
        )
    chosen = parser.parse_args()
    column = 2 if chosen.paper else 1 if chosen.large else 0
    parser.set_defaults(**{name: row[column] for name, row in presets[chosen.problem].items()})
    args = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        advice = "The classical reference holds whole vectors on one rank. Run without mpiexec."
        sys.exit(advice if MPI.COMM_WORLD.rank == 0 else 1)
    if args.problem == "cloak" and not np.issubdtype(default_scalar_type, np.complexfloating):
        sys.exit("The cloak has complex coefficients. Run it in the complex build of DOLFINx.")
    if args.size >= args.train:
        parser.error("--train must exceed --size")
    args.rows = sorted(set(args.rows))
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output is no usable folder: {error}")
    return args


def _count(text):
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def require_rows(rows, size):
    if min(rows) < size:
        sys.exit(f"A sketch with {min(rows)} rows cannot hold {size} vectors. Ask for more rows.")


def quantiles(samples):
    """For samples (draws, sizes), the empirical quantiles as the paper defines them."""
    values = np.quantile(samples, PROBABILITIES, axis=0, method="inverted_cdf")
    return {f"p={p:g}": row for p, row in zip(PROBABILITIES, values, strict=True)}


def slope(rows, values):
    """The exponent of the best power law. One point has none."""
    return np.polyfit(np.log(rows), np.log(values), 1)[0] if len(rows) > 1 else np.nan


def panels(rows, columns, **sharing):
    figure = Figure(figsize=(1 + 3.6 * columns, 0.5 + 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def plot_quantiles(axes, rows, values, label, colour):
    """The median as a line, p = 0.1 to 0.9 as a band, and the largest as a dotted line."""
    low, median, high, largest = values.values()
    axes.loglog(rows[: len(median)], median, color=colour, label=label)
    axes.fill_between(rows[: len(median)], low, high, color=colour, alpha=0.25, lw=0)
    axes.loglog(rows[: len(median)], largest, ":", color=colour, lw=1)
    axes.set_xticks(rows, map(str, rows), fontsize="small", rotation=45)
    axes.xaxis.set_minor_formatter(NullFormatter())


def finish(args, name, system, figure, results):
    """Print the results, and write them with the figure as OUTPUT/name.json and .png."""
    options = {key: value for key, value in vars(args).items() if key != "output"}
    options["dofs"] = len(system.loads)
    print(", ".join(f"{key}={value}" for key, value in options.items()))
    _show(results)
    figure.savefig(args.output / f"{name}.png", dpi=85)
    text = json.dumps({"options": options, **results}, default=_plain, indent=1)
    (args.output / f"{name}.json").write_text(text)
    print(f"wrote {args.output / name}.png and .json")


def _plain(value):
    return str(value) if isinstance(value, Path) else value.tolist()


def _show(results, indent=""):
    for label, value in results.items():
        if isinstance(value, dict):
            print(f"{indent}{label}")
            _show(value, indent + "  ")
        else:
            texts = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in np.ravel(value))
            print(f"{indent + str(label):<32}" + "".join(f"{text:>10}" for text in texts))
