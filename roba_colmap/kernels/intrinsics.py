"""What the compiler does not do by itself, written as LLVM instructions."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from .compiled import inline

PADDED = 8  # This many entries fill whole vector registers.
Row = tuple[float, ...]

_VECTOR = ir.VectorType(ir.DoubleType(), PADDED)
_INT32 = ir.IntType(32)


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        for_reading, keep_close, as_data = (_INT32(value) for value in (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        start = builder.inttoptr(args[0], pointer)
        builder.call(function, [start, for_reading, keep_close, as_data])

    return numba.void(address), generate


@inline
def prefetch(array: np.ndarray) -> None:
    """Start loading the beginning of an array into the cache."""
    _prefetch(array.ctypes.data)  # type: ignore[call-arg]


def _vector(builder: Any, values: list[Any]) -> Any:
    """Zeros pad it."""
    out = _VECTOR([0.0] * PADDED)
    for index, value in enumerate(values):
        out = builder.insert_element(out, value, _INT32(index))
    return out


def _entries(builder: Any, row: Any) -> list[Any]:
    return [builder.extract_value(row, index) for index in range(len(row.type))]


def _pointer(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> tuple[Any, Any]:
    """To `PADDED` entries of a contiguous array, and their vector type."""
    vector = ir.VectorType(context.get_data_type(kind.dtype), PADDED)
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, vector.as_pointer()), vector


@intrinsic
def _entry(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        value = builder.load(builder.gep(data, [args[1]]))
        return context.cast(builder, value, array.dtype, numba.float64)

    return numba.float64(array, numba.int64), generate


@intrinsic
def _load_row(typing_context: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, vector = _pointer(context, builder, array, *args)
        row = builder.load(pointer, align=4)
        row = row if vector == _VECTOR else builder.fpext(row, _VECTOR)
        entries = [builder.extract_element(row, _INT32(index)) for index in range(PADDED)]
        return context.make_tuple(builder, signature.return_type, entries)

    return numba.types.UniTuple(numba.float64, PADDED)(array, numba.int64), generate


@intrinsic
def _dot_rows(typing_context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = builder.fmul(*(_vector(builder, _entries(builder, row)) for row in args))
        while (half := terms.type.count // 2) > 0:
            lanes = ir.VectorType(_INT32, half)
            halves = (lanes(list(range(start, start + half))) for start in (0, half))
            terms = builder.fadd(*(builder.shuffle_vector(terms, terms, each) for each in halves))
        return builder.extract_element(terms, _INT32(0))

    return numba.float64(first, second), generate


@intrinsic
def _add_combination(typing_context: Any, out: Any, start: Any, factors: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, _ = _pointer(context, builder, out, *args[:2])
        total = builder.load(pointer, align=8)
        for factor, row in zip(*(_entries(builder, each) for each in args[2:]), strict=True):
            vectors = _vector(builder, [factor] * PADDED), _vector(builder, _entries(builder, row))
            product = builder.fmul(*vectors, flags=["contract"])
            total = builder.fadd(total, product, flags=["contract"])
        builder.store(total, pointer, align=8)

    return numba.void(out, numba.int64, factors, rows), generate


# These take contiguous arrays of any shape as flat, and give double precision. A row is the
# `PADDED` entries from an index.
entry: Callable[[np.ndarray, int], float] = _entry  # type: ignore[assignment]
load_row: Callable[[np.ndarray, int], Row] = _load_row  # type: ignore[assignment]
dot_rows: Callable[[Row, Row], float] = _dot_rows  # type: ignore[assignment]
# add_combination(out, start, factors, rows) adds `factors @ rows` to float64s. Zeros pad the rows.
add_combination: Callable[[np.ndarray, int, Row, tuple[Row, ...]], None] = _add_combination  # type: ignore[assignment]
