"""Two things that the compiler does not do by itself, written as LLVM instructions."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .compiled import inline

PADDED = 8  # This many entries fill whole vector registers.
Row = tuple[float, ...]


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        int32 = ir.IntType(32)
        pointer = ir.IntType(8).as_pointer()
        for_reading, keep_close, as_data = (int32(value) for value in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        start = builder.inttoptr(args[0], pointer)
        builder.call(function, [start, for_reading, keep_close, as_data])

    return numba.void(address), generate


@inline
def prefetch(array: np.ndarray) -> None:
    """Start loading the beginning of an array into the cache."""
    _prefetch(array.ctypes.data)  # type: ignore[call-arg]


@intrinsic
def _add_combination(typing_context: Any, address: Any, factors: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), PADDED)

        def packed(values: list[Any]) -> Any:
            out = vector([0.0] * PADDED)
            for index, value in enumerate(values):
                out = builder.insert_element(out, value, ir.IntType(32)(index))
            return out

        pointer = builder.inttoptr(args[0], vector.as_pointer())
        total = builder.load(pointer, align=8)
        for k in range(len(rows)):
            factor = packed([builder.extract_value(args[1], k)] * PADDED)
            row = packed([builder.extract_value(args[2], [k, j]) for j in range(len(rows[k]))])
            product = builder.fmul(factor, row, flags=["contract"])
            total = builder.fadd(total, product, flags=["contract"])
        builder.store(total, pointer, align=8)

    return numba.void(address, factors, rows), generate


@inline
def add_combination(out: np.ndarray, factors: Row, rows: tuple[Row, ...]) -> None:
    """Add `factors @ rows` to a contiguous (`PADDED`,) float64 array. Zeros pad the rows."""
    _add_combination(out.ctypes.data, factors, rows)  # type: ignore[call-arg]
