"""Sixteen numbers that numba's kernels keep in the processor's vector registers.

numba vectorises long loops alone, and BLAS spends more time packing our thin matrices than
multiplying them. These give a kernel LLVM's own vector type, which any processor's code is made
from. No index is checked: an array must hold 16 values from the one that is named.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

LANES = 16
# Its functions are called without their first argument, which a type checker would miss.
intrinsic: Any = extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _FLAT = _LanesType(), types.Array(types.float64, 1, "C")


def _address(context: Any, builder: Any, array: Any, index: Any) -> Any:
    data = context.make_array(_FLAT)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def zeros(_: Any) -> Any:
    """Return lanes of zero."""
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return array[index : index + 16]."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, *values), align=8)

    return _LANES(_FLAT, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set array[index : index + 16]."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, *values[:2]), align=8)

    return types.void(_FLAT, types.intp, _LANES), generate


@intrinsic
def add_scaled(_: Any, total: Any, scale: Any, lanes: Any) -> Any:
    """Return total + scale * lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        total, scale, lanes = values
        first = builder.insert_element(ir.Constant(_VECTOR, None), scale, ir.IntType(32)(0))
        every = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
        product = builder.fmul(
            builder.shuffle_vector(first, first, every), lanes, flags=["contract"]
        )
        return builder.fadd(total, product, flags=["contract"])

    return _LANES(_LANES, types.float64, _LANES), generate
