"""Tables and labelled arrays, read by name. Their libraries are never imported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cells import as_numbers, is_words
from .headers import Headers, Match, resembles

UNNAMED = frozenset({list, tuple, int, float, complex, *np.sctypeDict.values()} - {np.void})


@dataclass(frozen=True)
class Table:
    """A table or one of its rows. Columns of no parameter may hold anything.

    `index` labels the rows, and `copy_suffix` is what its reader adds to a repeated name.
    """

    columns: list[tuple[Any, Any]]
    is_batch: bool
    index: Any = ()
    copy_suffix: str = ".1"

    def match(self, headers: Headers) -> dict[str, Match]:
        """The columns of each parameter."""
        return headers.match([key for key, _ in self.columns], self.copy_suffix)

    def by_name(self, headers: Headers, argument: str, dtype: np.dtype) -> dict[str, np.ndarray]:
        """Each parameter's values, from a column for each entry or a column of arrays."""
        values = {}
        for name, match in self.match(headers).items():
            if fault := match.fault:
                raise self._misnamed(fault, headers, argument)
            parts = []
            for label, (position,) in match.columns.items():
                key, cells = self.columns[position]
                labels = headers.entries.get(label, [label])
                parts.append(as_numbers(cells, f"{argument}[{key!r}]", dtype, labels))
            if name in match.columns:
                values[name] = parts[0]
                continue
            shapes = {part.shape for part in parts} - {()}
            if len(shapes) > 1:
                raise ValueError(
                    f"{argument} has columns of the shapes {sorted(shapes)} for {name!r}. Give "
                    "them one length."
                )
            stacked = np.stack(np.broadcast_arrays(*parts), axis=-1)
            values[name] = stacked.reshape(stacked.shape[:-1] + headers.shapes[name])
        return values

    def flatten(self, headers: Headers, argument: str, dtype: np.dtype) -> np.ndarray:
        """The flat vectors."""
        parts = []
        for name, values in self.by_name(headers, argument, dtype).items():
            shape, own = headers.shapes[name], headers.entries[name]
            count, each = values.shape[: self.is_batch], values.shape[self.is_batch :]
            if each not in (shape, (len(own),)) and (each or len(own) != 1):
                raise ValueError(
                    f"{argument}[{name!r}] has shape {each} in each row, and not {shape}. "
                    f"Give each entry a column: {own!r:.200}."
                )
            parts.append(values.reshape(*count, len(own)))
        return np.concatenate(parts, axis=-1)

    def _misnamed(self, fault: str, headers: Headers, argument: str) -> ValueError:
        keys = [key for key, _ in self.columns]
        remedy = (
            f"Name the columns {headers.labels!r:.200}, once each, or pass an array in that order."
        )
        if headers.mentioned_in(self.index):
            remedy = "Transpose it: the names label its rows, but each row must be one value."
        elif headers.mentioned_in(getattr(self.index, "names", ())):
            remedy = "Its index holds a parameter: make that a column with reset_index()."
        elif len(keys) == 1 and (mark := next((c for c in ";\t|" if c in str(keys[0])), None)):
            remedy = f"Read the file with the delimiter {mark!r}."
        return ValueError(f"{argument} has {fault}, among {keys!r:.200}. {remedy}")


def is_unnamed(values: Any) -> bool:
    """Whether `values` is of a plain kind, which need not be searched for names."""
    return type(values) in UNNAMED or (type(values) is np.ndarray and values.dtype.names is None)


def as_table(mu: Any, headers: Headers) -> Table | None:
    """The named columns of `mu`, or None if it is to be read by position."""
    # pandas and xarray offer their labels as attributes, so they come first.
    if hasattr(type(mu), "iloc") and hasattr(mu, "ndim"):
        if mu.ndim == 2:
            return Table(list(mu.items()), True, mu.index)
        return _of_series(mu, headers)
    if hasattr(mu, "dims") and hasattr(mu, "coords"):
        return _of_data_array(mu, headers)
    dtype = getattr(mu, "dtype", None)
    if (names := getattr(dtype, "names", None)) and hasattr(mu, "shape"):  # A structured array
        return Table([(name, mu[name]) for name in names], bool(mu.shape), copy_suffix="_1")
    if getattr(dtype, "fields", None) and hasattr(mu, "struct"):  # The same in polars.
        return as_table(mu.struct.unnest(), headers)
    if hasattr(mu, "_asdict"):
        return Table(list(mu._asdict().items()), False)
    if hasattr(mu, "collect"):  # A lazy table has no cells yet.
        return None
    for attribute in ("column_names", "colnames", "columns"):  # pyarrow, astropy, polars
        if hasattr(mu, attribute):
            columns = [(name, mu[name]) for name in getattr(mu, attribute)]
            is_batch = all(hasattr(cells, "__len__") for _, cells in columns)
            return Table(columns, is_batch and not hasattr(mu, "as_void"))  # astropy's Row has it.
    if hasattr(mu, "to_numpy") and hasattr(mu, "items"):  # pyMOR's Mu
        return _of_series(mu, headers)
    if hasattr(mu, "keys"):  # A row of a database
        return Table([(key, mu[key]) for key in mu.keys()], False)
    return _of_column(mu, [getattr(mu, "name", None)], headers)


def _of_series(series: Any, headers: Headers) -> Table | None:
    items, name = list(series.items()), getattr(series, "name", None)
    # With one entry in all, a MultiIndex can only label the values of a batch.
    has_order = len(headers.labels) > 1
    if any(_is_name(key) if has_order else isinstance(key, str) for key, _ in items):
        is_column = _is_label(name, headers) and not headers.mentioned_in(series.keys())
        return Table([(name, series)], True) if is_column else Table(items, False)
    return _of_column(series, [name], headers)


def _of_data_array(array: Any, headers: Headers) -> Table | None:
    axes = [
        (array.dims.index(coordinate.dims[0]), np.asarray(coordinate).tolist())
        for coordinate in array.coords.values()
        if len(coordinate.dims) == 1
    ]
    named = [(axis, keys) for axis, keys in axes if headers.mentioned_in(keys)]
    if not named and len(headers.labels) > 1:  # Other names where the parameters' belong.
        last = [(axis, keys) for axis, keys in axes if axis == len(array.dims) - 1]
        named = [(axis, keys) for axis, keys in last if any(map(_is_name, keys))]
    if not named:
        selected = [np.asarray(c).item() for c in array.coords.values() if not c.dims]
        return _of_column(array, [array.name, *selected], headers)
    axis, keys = max(named, key=lambda found: found[0])
    columns = np.moveaxis(np.asarray(array), axis, 0)
    return Table(list(zip(keys, columns, strict=True)), columns.ndim > 1)


def _of_column(column: Any, names: list[Any], headers: Headers) -> Table | None:
    """Many values of one entry are not one value of all, even if the lengths agree."""
    for name in names:
        if len(headers.labels) > 1 and _is_label(name, headers) and np.ndim(column) == 1:
            return Table([(name, column)], True)
    return None


def _is_name(key: Any) -> bool:
    return any(map(_is_name, key)) if isinstance(key, tuple) else isinstance(key, str | bytes)


def _is_label(name: Any, headers: Headers) -> bool:
    return isinstance(name, str) and name in headers.labels


def as_records(mu: Any, headers: Headers) -> Sequence[Any] | None:
    """The items of `mu`, if it is a sequence of values of which some have names."""
    if type(mu) is not list and not isinstance(mu, Sequence):
        if getattr(getattr(mu, "dtype", None), "kind", None) != "O" or np.ndim(mu) != 1:
            return None
    for item in mu:
        if is_unnamed(item):
            continue
        if hasattr(item, "keys") or as_table(item, headers):
            return list(mu)
    return None


def mapping_by_name(
    mu: Mapping[Any, Any], headers: Headers, argument: str, dtype: np.dtype, is_table: bool
) -> dict[str, np.ndarray]:
    """Each parameter's values. Only a table, or a row of one, may hold other numbers too."""
    if None in mu:  # Where `csv.DictReader` puts them.
        raise ValueError(
            f"{argument} has more cells than names: {mu[None]!r:.80} is left over. Look for a "
            "comma within a number, and write a decimal point."
        )
    table = Table(list(mu.items()), False)
    matches = table.match(headers)
    used = {i for match in matches.values() for found in match.columns.values() for i in found}
    unknown = [key for position, key in enumerate(mu) if position not in used]
    if missing := [name for name, match in matches.items() if not match.found]:
        raise ValueError(
            f"{argument} "
            + (f"has the unknown names {unknown!r:.200}, and " if unknown else "")
            + f"lacks {missing}. Give each of the parameters {list(headers.shapes)}."
        )
    values = table.by_name(headers, argument, dtype)
    # Whoever writes {"k": 1, "f": 2} expects f to have an effect.
    if not is_table and (unknown := [key for key in unknown if not is_words(mu[key])]):
        raise ValueError(
            f"{argument} has the unknown names {unknown!r:.200}. Give exactly the parameters "
            f"{list(headers.shapes)}, or pass a table or a list of records, which may hold more."
        )
    return values


def refuse_misspelt(
    mu: Mapping[Any, Any], names: list[str], headers: Headers, argument: str
) -> None:
    """``defaults | {"kapa": 2}`` lacks no parameter, but must not pass for a wider table."""
    if not mu.keys() > headers.shapes.keys():
        return
    for key in mu:
        if key not in headers.shapes and not is_words(mu[key]):
            if meant := [name for name in names if resembles(str(key), name)]:
                raise ValueError(
                    f"{argument} has the unknown names {[key]}, close to {meant[0]!r}. Correct "
                    "the spelling, or remove the name if it is no parameter."
                )


def require_one_batch_dimension(dataset: Any, headers: Headers, argument: str) -> None:
    """An xarray Dataset may be a grid or hold transposed variables, which lengths do not show."""
    leading = {
        name: dataset[name].dims[0]
        for name, shape in headers.shapes.items()
        if name in dataset and len(dataset[name].dims) > len(shape)
    }
    if len(set(leading.values())) > 1:
        raise ValueError(
            f"{argument} has its batches along different dimensions: {leading}. Stack or "
            "transpose it so that each variable starts with the same one."
        )
