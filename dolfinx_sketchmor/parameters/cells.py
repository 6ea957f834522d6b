"""Cells as numbers, or an error that says which cell is none."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

_GROUPED_DIGITS = re.compile(r"[\s\"]*[-+]?[\d.]*,[\d.,]+([eE][-+]?\d+)?[\s\"]*")
# Python reads "1_5" as 15, an accountant's negative "(5)" as 5, and "j" as 1j.
_MISREAD = re.compile(r".*_.*|\([^jJ]*\)|\W*[jJ]\W*")


def as_numbers(values: Any, argument: str, dtype: np.dtype, labels: Sequence[str]) -> np.ndarray:
    """`values` as an array of `dtype`. `labels` names the entries of one row, for messages."""
    if isinstance(values, np.ma.MaskedArray) and values.mask.any():
        place = _place(int(np.argmax(values.mask)), values.shape, labels)
        raise ValueError(f"{argument} has masked entries{place}. Remove or fill them.")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise _ragged(values, argument) from error
    if array.dtype is dtype:
        return array
    if array.dtype.kind not in "iufc":
        array = _from_cells(values, array, argument, labels)
    if array.dtype.kind == "c" and dtype.kind != "c":
        if np.any(array.imag):
            place = _place(int(np.argmax(array.imag != 0)), array.shape, labels)
            raise ValueError(
                f"{argument} is complex, but the problem is real{place}. Pass real values, or "
                "reduce the problem in a complex build of DOLFINx."
            )
        array = array.real
    return array.astype(dtype, copy=False)


def _from_cells(values: Any, array: np.ndarray, argument: str, labels: Sequence[str]) -> np.ndarray:
    """The slow way, for objects and for text, as which a CSV file's numbers may arrive."""
    if array.dtype.kind == "O" and array.ndim:  # As `to_numpy` gives for a mixed table.
        try:
            array = np.array(array.tolist())
        except ValueError as error:
            raise _ragged(array, argument) from error
        if array.dtype.kind in "iufc":
            return array
    cells = list(array.flat)
    parsed = [_number(cell) for cell in cells]
    if bad := [index for index, value in enumerate(parsed) if value is None]:
        # One "#DIV/0!" makes pandas leave a whole column of decimal commas as text.
        index = next((i for i in bad if not _has_comma(cells[i])), bad[0])
        place = _place(index, array.shape, labels)
        count = f", and {len(bad) - 1} more of its cells are no numbers" * (len(bad) > 1)
        raise _bad_cell(cells[index] if array.ndim else values, argument, place + count)
    return np.array(parsed, complex).reshape(array.shape)


def _number(cell: Any) -> complex | None:
    with contextlib.suppress(ValueError):
        if isinstance(cell, bytes):
            cell = cell.decode()
        if isinstance(cell, str):
            text = cell.strip().strip('"')
            return None if _MISREAD.fullmatch(text) else complex(text)
        if isinstance(cell, Number) and not isinstance(cell, bool | np.timedelta64):
            return complex(cell)  # type: ignore[call-overload]
    return None


def is_words(cell: Any) -> bool:
    """Whether a cell is text that is no number, such as a label."""
    return isinstance(cell, str) and _number(cell) is None


def _has_comma(cell: Any) -> bool:
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return isinstance(text, str) and bool(_GROUPED_DIGITS.fullmatch(text))


def _place(index: int, shape: tuple[int, ...], labels: Sequence[str]) -> str:
    """Where the cell with this flat index lies."""
    if not shape:
        return ""
    size, (row, column) = np.prod(shape), divmod(index, max(len(labels), 1))
    if size == shape[0] * len(labels):
        where = f" in row {row} (counted from 0)"
        return f"{where}, column {labels[column]!r}" if len(labels) > 1 else where
    if size == len(labels):
        return f" in column {labels[column]!r}"
    return f" at index {[int(i) for i in np.unravel_index(index, shape)]}"


def _bad_cell(cell: Any, argument: str, place: str) -> ValueError:
    if _has_comma(cell):
        remedy = (
            "A comma may mark decimals or thousands: write the number without it, or read the "
            'file with pandas.read_csv and decimal="," or thousands=",".'
        )
    elif isinstance(cell, Iterator):
        remedy = "Make a list of its items."
    elif isinstance(cell, Mapping):
        remedy = 'Pass a list of numbers, as to_dict("list") gives for a DataFrame.'
    elif place or isinstance(cell, str):
        remedy = "Put a number there, or remove the row."
    else:
        remedy = "Pass numbers in an array, a table or a mapping by name."
    cell = cell.item() if isinstance(cell, np.str_ | np.bytes_ | np.bool_) else cell
    found = "an empty cell" if isinstance(cell, str) and not cell.strip() else f"{cell!r:.80}"
    return ValueError(f"{argument} must hold numbers, but has {found}{place}. {remedy}")


def _ragged(values: Any, argument: str) -> ValueError:
    odd = ""
    with contextlib.suppress(TypeError, ValueError, IndexError, StopIteration):
        lengths = [np.size(np.array(row, object)) for row in values]
        usual = Counter(lengths).most_common(1)[0][0]
        row = next(row for row, length in enumerate(lengths) if length != usual)
        odd = f": row {row} (counted from 0) has length {lengths[row]}, and not {usual}"
    return ValueError(
        f"{argument} is not a rectangular array of numbers{odd}. Give every value the same "
        "length, or use a mapping by name."
    )
