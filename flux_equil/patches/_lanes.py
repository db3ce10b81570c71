"""SIMD vectors for Numba, so that one line of arithmetic serves several patches at once.

``lanes(array)`` views a C-contiguous float64 array of shape (n, LANES). Then ``view[i]`` is a
vector with a number for each patch, ``view[i, lane]`` is one patch's number, and ``view + i``
starts at row i. A view does not keep its array alive, so make it from a function's argument.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8

type Lanes = Any

_DOUBLE = ir.DoubleType()
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_INDEX = ir.IntType(64)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)


class VectorType(types.Type):
    pass


class ViewType(types.Type):
    pass


vector, view = VectorType("flux_equil.vector"), ViewType("flux_equil.lanes")
register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(ViewType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLE.as_pointer())
)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == vector:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_ZERO, number, ir.Constant(ir.IntType(32), 0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, everywhere)


def _address(context: Any, builder: Any, start: Any, index: Any, kind: Any) -> Any:
    single = isinstance(kind, types.BaseTuple)
    parts = zip(cgutils.unpack_tuple(builder, index), kind) if single else [(index, kind)]
    row, *lane = [context.cast(builder, part, its_kind, types.int64) for part, its_kind in parts]
    address = builder.gep(start, [builder.mul(row, ir.Constant(_INDEX, LANES))], inbounds=True)
    return builder.gep(address, lane, inbounds=True) if single else address


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return view(array), generate


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """The vector with `number` in every lane."""
    return vector(number), lambda context, builder, _, args: _as_vector(
        context, builder, args[0], number
    )


@intrinsic
def inverse_root(typing: Any, value: Any) -> Any:
    """``1 / sqrt(value)`` in the lanes where it is positive, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        inverse = builder.fdiv(ir.Constant(_VECTOR, [1.0] * LANES), builder.call(root, arguments))
        return builder.select(builder.fcmp_ordered(">", arguments[0], _ZERO), inverse, _ZERO)

    return vector(vector), generate


@intrinsic
def _load(typing: Any, rows: Any, index: Any) -> Any:
    single = isinstance(index, types.BaseTuple)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, arguments[0], arguments[1], index)
        if single:
            return builder.load(address)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return (types.float64 if single else vector)(rows, index), generate


@intrinsic
def _store(typing: Any, rows: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, arguments[0], arguments[1], index)
        if isinstance(index, types.BaseTuple):
            builder.store(context.cast(builder, arguments[2], value, types.float64), address)
        else:
            stored = _as_vector(context, builder, arguments[2], value)
            builder.store(stored, builder.bitcast(address, _VECTOR.as_pointer()), align=8)

    return types.void(rows, index, value), generate


@intrinsic
def _advance(typing: Any, rows: Any, count: Any) -> Any:
    return view(rows, count), lambda context, builder, _, args: _address(
        context, builder, args[0], args[1], count
    )


# Numba wants an overload and its implementation to have equal signatures, annotations included.
@overload(operator.getitem)
def _getitem(rows, index):  # type: ignore[no-untyped-def]
    return (lambda rows, index: _load(rows, index)) if rows == view else None


@overload(operator.setitem)
def _setitem(rows, index, value):  # type: ignore[no-untyped-def]
    return (lambda rows, index, value: _store(rows, index, value)) if rows == view else None


@overload(operator.add)
def _offset(rows, count):  # type: ignore[no-untyped-def]
    return (lambda rows, count: _advance(rows, count)) if rows == view else None


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            both = [_as_vector(context, builder, *pair) for pair in zip(arguments, (left, right))]
            return getattr(builder, instruction)(*both, flags=("contract",))

        return vector(left, right), generate

    def implement(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if vector in (left, right) else None

    for symbol in operators:
        overload(symbol)(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
