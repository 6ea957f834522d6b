"""Parameter values in tables, matched by column name. pandas itself is never imported."""

import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


def named_columns(mu: Any) -> list[tuple[Any, Any]] | None:
    """The titles and contents of a DataFrame, a Series with names, a named tuple or pyMOR's Mu."""
    if hasattr(mu, "columns"):
        return list(mu.items()) if hasattr(mu, "items") else [(key, mu[key]) for key in mu.columns]
    if hasattr(mu, "_asdict"):
        return list(mu._asdict().items())
    if hasattr(mu, "to_numpy") and hasattr(mu, "items"):
        items = list(mu.items())
        return items if any(isinstance(key, str) for key, _ in items) else None
    return None


@dataclass(frozen=True)
class Table:
    """A table or one of its rows. Columns of no parameter may hold anything.

    `columns` come from `named_columns`, and `argument` is its name in messages. `numbers` turns
    cells into an array, or refuses them under the given name.
    """

    columns: list[tuple[Any, Any]]
    is_batch: bool
    argument: str
    numbers: Callable[[Any, str], np.ndarray]

    def flatten(self, shapes: dict[str, tuple[int, ...]], labels: list[str]) -> np.ndarray:
        """The flat vectors, from a column for each entry or a column of arrays for each name."""
        remaining, parts, names = iter(labels), [], {_title(name) for name in shapes}
        for name, shape in shapes.items():
            own = [next(remaining) for _ in range(math.prod(shape))]
            pattern = re.escape(_title(name)) + r"(\[[\d,]+\]|(_\d+)+)"
            entries = sum(bool(re.fullmatch(pattern, t)) for t in self._titles if t not in names)
            is_whole = _title(name) in self._titles
            if not shape or (is_whole and not entries):
                values = self._column([name], labels)
            elif entries + is_whole > len(own):
                raise self._misnamed(
                    f"more columns for {name!r} than its {len(own)} entries", labels
                )
            else:
                spellings = [[label, *{_with_underscores(label)} - names] for label in own]
                cells = [self._column(spelling, labels) for spelling in spellings]
                values = np.moveaxis(self.numbers(cells, f"{self.argument}[{name!r}]"), 0, -1)
            count, each = values.shape[: self.is_batch], values.shape[self.is_batch :]
            if each not in (shape, (len(own),)) and (each or len(own) != 1):
                raise ValueError(
                    f"{self.argument}[{name!r}] has shape {each} in each row, and not {shape}. "
                    f"Give each entry a column: {own!r:.200}."
                )
            parts.append(values.reshape(*count, len(own)))
        return np.concatenate(parts, axis=-1)

    @cached_property
    def _titles(self) -> list[str]:
        return [_title(key) for key, _ in self.columns]

    def _column(self, spellings: list[str], labels: list[str]) -> np.ndarray:
        titles, wanted = self._titles, [_title(spelling) for spelling in spellings]
        found = [index for index, title in enumerate(titles) if title in wanted]
        # pandas reads the second of two equal titles as "title.1".
        count = len(found) + sum(f"{title}.1" in titles for title in wanted if title in titles)
        if count != 1:
            raise self._misnamed(f"{count} columns named {spellings[0]!r}", labels)
        key, cells = self.columns[found[0]]
        return self.numbers(_parsed(cells), f"{self.argument}[{key!r}]")

    def _misnamed(self, fault: str, labels: list[str]) -> ValueError:
        keys = [key for key, _ in self.columns]
        return ValueError(
            f"{self.argument} has {fault}, among {keys!r:.200}. Name the columns {labels!r:.200}, "
            "once each, or pass an array in that order."
        )


def _title(key: Any) -> str:
    """A column's name without the spaces, quotes and byte order mark that a CSV file may leave."""
    return re.sub(r"[\s\"'\ufeff]", "", str(key))


def _parsed(cells: Any) -> Any:
    """Text as numbers where it can be: pandas reads complex numbers from a CSV file as text."""
    array = np.asarray(cells)
    if array.dtype.kind in "OU" and all(isinstance(cell, str) for cell in array.flat):
        with contextlib.suppress(ValueError):
            values = [complex(cell.strip().strip('"')) for cell in array.flat]
            return np.reshape(values, array.shape)
    return array


def _with_underscores(label: str) -> str:
    return label.replace("[", "_").replace(",", "_").removesuffix("]")
