"""One value per resample of a block, or per point of a block, held as a single LLVM vector.

Numba vectorises a loop over resamples only behind alias checks, and keeps its sums in memory.
A vector type always compiles to the CPU's SIMD instructions, and its sums stay in registers.
Arrays used here are C-contiguous, with shape (rows, LANES).

In a kernel, `load(array, row)` gives such a vector, and `store(array, row, vector)` writes one.
The operators +, -, * and / work with a vector on their left. There is no += and the like.

Each function marked `intrinsic` is called with the *types* of its arguments, while a kernel is
compiled. It returns its signature, and a function `generate` that writes its instructions.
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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

LANES = 32
"""The resamples in a block. Random streams are keyed by block and lane, so results depend on it."""

_CACHE_LINE_BYTES = 64
_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

SEGMENT_LANES = LANES if "+avx512f" in _CPU_FEATURES else 8
"""The lanes of doubles of which four sums fit in the registers. No result depends on it."""


def lane_array(n_rows: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros of shape (n_rows, LANES) whose rows start on a cache line."""
    n_bytes = n_rows * LANES * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + _CACHE_LINE_BYTES, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE_BYTES
    return buffer[start : start + n_bytes].view(dtype).reshape(n_rows, LANES)


class Lanes(types.Type):
    """Numba's type for a vector of `width` floats."""

    def __init__(self, dtype: Any, width: int = LANES) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells numba that `Lanes` is an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        scalar_type = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar_type, lanes.width))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    """A pointer to the vector of `width` lanes with the index `args[1]`, in the array `args[0]`."""
    array_type, index_type = signature.args[:2]
    if array_type.ndim != 2 or array_type.layout != "C":
        msg = f"Lanes need a C-contiguous matrix, not {array_type}."
        raise TypeError(msg)
    data = context.make_array(array_type)(context, builder, args[0]).data
    vector_type = context.get_value_type(Lanes(array_type.dtype, width))
    index = context.cast(builder, args[1], index_type, types.intp)
    first_lane = builder.gep(data, [builder.mul(index, index.type(width))])
    return builder.bitcast(first_lane, vector_type.as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    """Convert `value` of the type `source`: broadcast a scalar, or change a vector's precision."""
    if source == target:
        return value
    vector_type = context.get_value_type(target)
    if isinstance(source, Lanes):
        if source.dtype.bitwidth < target.dtype.bitwidth:
            return builder.fpext(value, vector_type)
        return builder.fptrunc(value, vector_type)

    # LLVM's way to broadcast is to set lane 0, and then to copy that lane to all.
    scalar = context.cast(builder, value, source, target.dtype)
    lane_index = ir.IntType(32)
    in_first_lane = builder.insert_element(vector_type(ir.Undefined), scalar, lane_index(0))
    all_from_first = ir.VectorType(lane_index, target.width)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first)


def _accessors(width: int) -> tuple[Any, Any, Any]:
    """Make `load`, `store` and `zeros` for arrays taken as consecutive vectors of `width` lanes.

    They assume only the alignment of a scalar, so an array need not come from `lane_array`.
    """

    @intrinsic
    def load(_typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args, width)
            return builder.load(pointer, align=array.dtype.bitwidth // 8)

        return Lanes(array.dtype, width)(array, index), generate

    @intrinsic
    def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = _as_lanes(context, builder, args[2], value, Lanes(array.dtype, width))
            pointer = _pointer(context, builder, signature, args, width)
            builder.store(vector, pointer, align=array.dtype.bitwidth // 8)
            return context.get_dummy_value()

        return types.none(array, index, value), generate

    @intrinsic
    def zeros(_typing: Any, array: Any) -> Any:
        def generate(context: Any, _builder: Any, signature: Any, _args: Any) -> Any:
            vector_type = context.get_value_type(signature.return_type)
            return vector_type(None)  # llvmlite's constant of all zeros

        return Lanes(array.dtype, width)(array), generate

    return load, store, zeros


load, store, zeros = _accessors(LANES)
"""`array[row]`, `array[row] = value`, and zeros with the precision of `array`."""
load_segment, store_segment, zeros_segment = _accessors(SEGMENT_LANES)
"""The same for a segment of a row, whose index is row * (LANES // SEGMENT_LANES) + segment."""


@intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    """The square root of a vector or a scalar."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if isinstance(value, Lanes):
            name = f"llvm.sqrt.v{value.width}f{value.dtype.bitwidth}"
        else:
            name = f"llvm.sqrt.f{value.bitwidth}"
        llvm_type = args[0].type
        function_type = ir.FunctionType(llvm_type, [llvm_type])
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, args)

    return value(value), generate


@intrinsic
def if_above(_typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`np.where(left > right, then, otherwise)`, in the type of `left`: a vector or a scalar."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def converted(position: int) -> Any:
            source = signature.args[position]
            if isinstance(left, Lanes):
                return _as_lanes(context, builder, args[position], source, left)
            return context.cast(builder, args[position], source, left)

        left_value, right_value, then_value, otherwise_value = map(converted, range(4))
        is_above = builder.fcmp_ordered(">", left_value, right_value)  # false for NaN
        return builder.select(is_above, then_value, otherwise_value)

    return left(left, right, then, otherwise), generate


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Define `vector <operation> vector or scalar`, in the precision of the left side."""

    @type_callable(operation)
    def result_type(_context: Any) -> Any:
        return lambda left, _right: left if isinstance(left, Lanes) else None

    @lower_builtin(operation, Lanes, types.Any)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        right_value = _as_lanes(context, builder, args[1], right, left)
        emit = getattr(builder, instruction)
        # As in `kernel`, a product and a sum may be fused.
        return emit(args[0], right_value, flags=("contract",))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
