"""One value per resample of a block, held as a single LLVM vector.

Numba vectorises a loop over resamples only behind alias checks, and keeps its sums in memory.
A vector type always compiles to the CPU's SIMD instructions, and its sums stay in registers.
Arrays used here are C-contiguous, with shape (rows, LANES).
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

LANES = 32
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
PART = LANES if "+avx512f" in _FEATURES else 8
"""The lanes of doubles of which four sums fit in the registers. No result depends on it."""
_CACHE_LINE = 64


def lane_array(n_rows: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros of shape (n_rows, LANES) whose rows start on a cache line."""
    n_bytes = n_rows * LANES * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + n_bytes].view(dtype).reshape(n_rows, LANES)


class Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = LANES) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        scalar = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """To the vector of `width` lanes with the index `args[1]`, in the array `args[0]`."""
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, args[0]).data
    vector = context.get_value_type(Lanes(array_type.dtype, width))
    index = context.cast(builder, args[1], index_type, types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(width))])
    return builder.bitcast(first, vector.as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Broadcast a scalar, or change a vector's precision."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Lanes):
        widens = source.dtype.bitwidth < target.dtype.bitwidth
        return (builder.fpext if widens else builder.fptrunc)(value, vector)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), target.width)(None))


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


def _accessors(width: int) -> tuple[Any, Any, Any]:
    """For an array taken as consecutive vectors of `width` lanes."""

    @intrinsic
    def load(_typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args, width)
            return builder.load(pointer, align=array.dtype.bitwidth // 8)

        return (Lanes(array.dtype, width)(array, index), generate) if _holds_lanes(array) else None

    @intrinsic
    def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = _as_lanes(context, builder, args[2], value, Lanes(array.dtype, width))
            pointer = _pointer(context, builder, signature, args, width)
            builder.store(vector, pointer, align=array.dtype.bitwidth // 8)
            return context.get_dummy_value()

        return (types.none(array, index, value), generate) if _holds_lanes(array) else None

    @intrinsic
    def zeros(_typing: Any, array: Any) -> Any:
        def generate(context: Any, _builder: Any, signature: Any, _args: Any) -> Any:
            return context.get_value_type(signature.return_type)(None)

        return Lanes(array.dtype, width)(array), generate

    return load, store, zeros


load, store, zeros = _accessors(LANES)
"""`array[row]`, `array[row] = value`, and zeros with the precision of `array`."""
load_part, store_part, zeros_part = _accessors(PART)
"""The same for a part of a row, whose index is row * (LANES // PART) + part."""


@intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    """Of a vector or a scalar."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        is_vector, kind = isinstance(value, Lanes), args[0].type
        suffix = f"v{value.width}f{value.dtype.bitwidth}" if is_vector else f"f{value.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), f"llvm.sqrt.{suffix}"
        )
        return builder.call(function, args)

    return value(value), generate


@intrinsic
def if_above(_typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`np.where(left > right, then, otherwise)`, in the type of `left`: a vector or a scalar."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = _as_lanes if isinstance(left, Lanes) else type(context).cast
        a, b, yes, no = (
            convert(context, builder, value, kind, left)
            for value, kind in zip(args, signature.args, strict=True)
        )
        return builder.select(builder.fcmp_ordered(">", a, b), yes, no)

    return left(left, right, then, otherwise), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Define `vector <operation> vector or scalar`, in the precision of the left side."""

    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            other = _as_lanes(context, builder, args[1], right, left)
            return getattr(builder, instruction)(args[0], other, flags=("contract",))

        return left(left, right), generate

    @overload(operation, strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Lanes) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
