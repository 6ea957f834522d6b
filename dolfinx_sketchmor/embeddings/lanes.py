"""Short vectors as one value in Numba kernels, which do not vectorise short loops on their own.

A vector is four doubles, or a row in either precision that is as long as the tuple `lanes`. LLVM
lowers these operations to whatever instructions the processor has. Arrays must be flat and
contiguous; nothing checks bounds. Numba's cache does not notice a change here: delete
``__pycache__`` after one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, register_model

LANES = 4


def padded_width(columns: int) -> int:
    """The row length that the kernels take for this many real columns: 1, or whole vectors."""
    return 1 if columns == 1 else -(-columns // LANES) * LANES


def aligned_empty(rows: int, width: int, dtype: type = np.float64) -> np.ndarray:
    """An array that starts on a cache line, so that no vector load or store straddles two."""
    buffer: np.ndarray = np.empty(rows * width + 15, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + rows * width].reshape(rows, width)


def aligned_zeros(rows: int, width: int, dtype: type = np.float64) -> np.ndarray:
    """`aligned_empty`, filled with zeros."""
    array = aligned_empty(rows, width, dtype)
    array.fill(0.0)
    return array


class _Lanes(types.Type):
    def __init__(self, scalar: Any, count: int) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(name=f"sketchmor_lanes({scalar}, {count})")

    def lowered(self) -> Any:
        element = ir.DoubleType() if self.scalar == types.float64 else ir.FloatType()
        return ir.VectorType(element, self.count)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Lanes) -> None:
        super().__init__(manager, numba_type, numba_type.lowered())


def _address(context: Any, builder: Any, array: Any, args: Any, count: int) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    vector = _Lanes(array.dtype, count).lowered()
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _converted(builder: Any, value: Any, source: Any, target: _Lanes) -> Any:
    if source == target.scalar:
        return value
    convert = builder.fpext if target.scalar == types.float64 else builder.fptrunc
    return convert(value, target.lowered())


def _generate_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, result = signature.args[0], signature.return_type
    value = builder.load(_address(context, builder, array, args, result.count), align=4)
    return _converted(builder, value, array.dtype, result)


def _generate_broadcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = ir.Constant(signature.return_type.lowered(), ir.Undefined)
    for lane in range(signature.return_type.count):
        vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
    return vector


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    return _Lanes(types.float64, LANES)(array, types.intp), _generate_load


@intrinsic
def _load_like(typing: Any, array: Any, index: Any, like: Any) -> Any:
    return like(array, types.intp, like), _generate_load


@intrinsic
def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = _converted(builder, args[2], value.scalar, _Lanes(array.dtype, value.count))
        builder.store(stored, _address(context, builder, array, args, value.count), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), generate


@intrinsic
def _broadcast(typing: Any, value: Any) -> Any:
    return _Lanes(types.float64, LANES)(types.float64), _generate_broadcast


@intrinsic
def _broadcast_row(typing: Any, value: Any, lanes: Any) -> Any:
    return _Lanes(value, len(lanes))(value, lanes), _generate_broadcast


def _arithmetic(instruction: str) -> Any:
    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return left(left, left), generate

    return operation


# Kernels call these without the typing context, which a type checker cannot know.
load: Any = _load
load_like: Any = _load_like
store: Any = _store
broadcast: Any = _broadcast
broadcast_row: Any = _broadcast_row
add = _arithmetic("fadd")
subtract = _arithmetic("fsub")
multiply = _arithmetic("fmul")


@njit(inline="always")
def add_product(array: np.ndarray, index: int, left: Any, right: Any) -> None:
    """Add left · right to the four entries that start at `index`."""
    store(array, index, add(load(array, index), multiply(left, right)))
