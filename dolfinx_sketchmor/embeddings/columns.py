"""Arrays and PETSc Vecs seen alike as columns, and packed into the real rows that kernels take."""

from typing import Any

import numpy as np

from .lanes import aligned_zeros, padded_width

_ROWS_PER_COPY = 2048


class Columns:
    """This rank's part of an array (n,) or (n, p), a PETSc Vec or a list of Vecs, without a copy.

    Attributes:
        length: n.
        count: p.
        is_single: Whether it is one vector and not a block of them.
        vec: The first Vec, or None for an array.
    """

    def __init__(self, x: Any) -> None:
        vecs = list(x) if isinstance(x, list | tuple) else [x]
        self.vec = None
        if vecs and all(hasattr(vec, "getOwnershipRanges") for vec in vecs):
            self.vec = vecs[0]
            if len({tuple(vec.getOwnershipRanges()) for vec in vecs}) > 1:
                raise ValueError(
                    "x holds Vecs of different sizes or distributions; sketch them separately."
                )
            self._arrays = [vec.getArray(readonly=True) for vec in vecs]
            self._block = None
            self.length, self.count = len(self._arrays[0]), len(vecs)
            self.is_single = not isinstance(x, list | tuple)
            self.is_complex = np.iscomplexobj(self._arrays[0])
        elif isinstance(x, np.ndarray) and x.ndim in (1, 2) and x.dtype.kind in "biufc":
            self.is_single = x.ndim == 1
            self._block = x[:, None] if self.is_single else x
            self.length, self.count = self._block.shape
            self.is_complex = np.iscomplexobj(x)
        else:
            found = f"{x.dtype} array of shape {x.shape}" if isinstance(x, np.ndarray) else type(x)
            raise ValueError(
                f"x is a {found}; pass a numeric array of shape (n,) or (n, p), a PETSc Vec, "
                "or a non-empty list of Vecs."
            )

    def packed(self, rows: slice, columns: slice, dtype: type, spare_rows: int = 0) -> np.ndarray:
        """A part as contiguous float64 rows of `dtype` entries, padded with zeros."""
        start, stop, _ = rows.indices(self.length)
        count = len(range(*columns.indices(self.count)))
        width = padded_width(count * np.dtype(dtype).itemsize // 8)
        if width == 1 and self._block is not None and not spare_rows:
            return np.require(self._block[rows, columns], np.float64, ["C", "W", "A"])
        packed = aligned_zeros(stop - start + spare_rows, width)
        entries: np.ndarray = packed.view(dtype)
        # Transposing a few rows at a time keeps the target in cache.
        step = _ROWS_PER_COPY if width > 1 else max(stop - start, 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            target = entries[first - start : last - start]
            if self._block is not None:
                target[:, :count] = self._block[first:last, columns]
            else:
                for column, array in enumerate(self._arrays[columns]):
                    target[:, column] = array[first:last]
        return packed

    def passes(self, real_columns: int, dtype: type) -> list[slice]:
        """Ranges of columns that each pack into at most `real_columns`."""
        step = real_columns * 8 // np.dtype(dtype).itemsize
        return [slice(i, min(i + step, self.count)) for i in range(0, self.count, step)]
