"""Which columns of a table hold which parameter."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of a parameter's entries, such as ``"kappa[3]"``."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


class Match(NamedTuple):
    """The positions of a parameter's `columns`: under its name, or under each entry's label."""

    columns: dict[str, list[int]]
    has_surplus: bool = False

    @property
    def found(self) -> int:
        """How many of the labels have a column."""
        return sum(map(bool, self.columns.values()))

    @property
    def fault(self) -> str | None:
        """Why the parameter cannot be read from these columns, if so."""
        if self.has_surplus:
            name = next(iter(self.columns)).rpartition("[")[0]
            return f"more columns for {name!r} than its {len(self.columns)} entries"
        counts = ((label, len(found)) for label, found in self.columns.items())
        return next((f"{n} columns named {label!r}" for label, n in counts if n != 1), None)


class Headers:
    """Matches column names to parameters: as written, as NumPy mangles them, then in any case."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = shapes
        self.entries = {name: entry_labels(name, shape) for name, shape in shapes.items()}
        self.labels = [label for own in self.entries.values() for label in own]
        self._last: tuple[Any, dict[str, Match]] = None, {}

    def match(self, keys: Iterable[Any], copy_suffix: str = ".1") -> dict[str, Match]:
        """The columns of each parameter. Readers add `copy_suffix` to a repeated name."""
        question, last = (tuple(map(str, keys)), copy_suffix), self._last
        if last[0] != question:  # The records of a list all ask the same.
            self._last = last = question, self._match([*map(_title, question[0])], copy_suffix)
        return last[1]

    def mentioned_in(self, keys: Iterable[Any]) -> bool:
        """Whether any of `keys` names a parameter or an entry."""
        return any(match.found for match in self.match(keys).values())

    def _match(self, titles: list[str], copy_suffix: str) -> dict[str, Match]:
        matches: dict[str, Match] = {}
        waiting = list(self.shapes)
        for any_case, mangled in product((False, True), repeat=2):
            owners = self._owners(any_case, mangled)
            spelt = [title.casefold() for title in titles] if any_case else titles
            columns: dict[str | None, list[int]] = {}
            for index, title in enumerate(spelt):
                original = title.removesuffix(copy_suffix)
                is_copy = title not in owners and original in spelt
                columns.setdefault(owners.get(original if is_copy else title), []).append(index)
            strays = [spelt[index] for index in columns.get(None, []) if spelt[index] not in owners]
            for name in list(waiting):
                stem = re.escape(_title(name).casefold() if any_case else _title(name))
                pattern = stem + (r"\d+" if mangled else r"(\[[\d,]+\]|(_\d+)+)")
                surplus = sum(bool(re.fullmatch(pattern, title)) for title in strays)
                match = self._choose(name, columns, surplus)
                if match.has_surplus or match.found == len(match.columns):
                    waiting.remove(name)
                elif name in matches and match.found <= matches[name].found:
                    continue  # The nearest miss makes the best message.
                matches[name] = match
            if not waiting:
                break
        return matches

    def _choose(self, name: str, columns: dict[str | None, list[int]], strays: int) -> Match:
        """One column of arrays, or one for each entry. `strays` look like further entries."""
        whole = columns.get(name, [])
        entries = {label: columns.get(label, []) for label in self.entries[name]}
        count = strays + sum(map(len, entries.values()))
        if not self.shapes[name] or (whole and not count):
            return Match({name: whole})
        return Match(entries, bool(whole) or count > len(entries))

    def _owners(self, any_case: bool, mangled: bool) -> dict[str, str | None]:
        """The label that each title stands for, or None if it could stand for two."""
        labels = dict.fromkeys([*self.shapes, *self.labels])
        fold = str.casefold if any_case else str

        def spellings(label: str, mangled: bool) -> set[str]:
            return {fold(_title(text)) for text in _spellings(label, mangled)}

        claims = Counter(
            title for label in labels for title in spellings(label, False) | spellings(label, True)
        )
        owners: dict[str, str | None] = dict.fromkeys(claims)
        for label in labels:
            owners |= {title: label for title in spellings(label, mangled) if claims[title] == 1}
        return owners if any_case else owners | {_title(n): n for n in labels if not mangled}


def resembles(key: str, name: str) -> bool:
    """Whether one slip of a finger makes `key` of `name`."""

    def shortened(text: str) -> set[str]:
        return {text[:i] + text[i + 1 :] for i in range(len(text) + 1)}

    if key.casefold() == name.casefold():
        return True
    return min(len(key), len(name)) > 1 and not shortened(key).isdisjoint(shortened(name))


def _spellings(label: str, mangled: bool) -> list[str]:
    if mangled:  # `np.genfromtxt` drops punctuation, and writes "_" for a space.
        spaced = label, label.replace(",", ", ")
        return [re.sub(r"\W", "", text.replace(" ", "_")) for text in spaced]
    return [label, label.replace("[", "_").replace(",", "_").removesuffix("]")]


def _title(key: str) -> str:
    """A column's name without the spaces, quotes and byte order mark that a CSV file may leave."""
    return re.sub(r"[\s\"'\ufeff]|^ï»¿", "", key)
