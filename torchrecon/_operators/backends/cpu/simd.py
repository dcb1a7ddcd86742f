"""Explicit vectors for Numba, on LLVM's portable vector type.

A vector's width is part of its type. It is given by a tuple of lane numbers such as `LANES`,
because a tuple's length is known at compile time. Offsets count elements of a contiguous array
as if it were flat, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

_CHOSEN_FEATURES = numba.config.CPU_FEATURES
_FEATURES = (get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES).split(",")
HAS_AVX512 = "+avx512f" in _FEATURES

WIDTH = 16
LANES = tuple(range(WIDTH))
WINDOW = 2 * WIDTH
# Lookups along a line permute whole registers, so there a vector is one register of float32.
LINE_LANES = LANES if HAS_AVX512 else LANES[:8]

_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """Return a vector unchanged, and a number in every lane."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _INT(0))
    return _shuffle(builder, first, empty, [0] * vector.width)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return the address that the first two arguments, an array and an offset, stand for."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(array.data, [offset])


def _load(builder: Any, address: Any, element: Any, offset: Any, width: int) -> Any:
    vector = ir.VectorType(element, width)
    return builder.load(
        builder.bitcast(builder.gep(address, [offset]), vector.as_pointer()), align=4
    )


def _store(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


@intrinsic
def load(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return _load(builder, address, context.get_value_type(array.dtype), _INT(0), len(lanes))

    return Vector(array.dtype, len(lanes))(array, offset, lanes), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _store(builder, _address(context, builder, signature, arguments), arguments[2])

    return (types.void(array, offset, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def add_to(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, value = _address(context, builder, signature, arguments), arguments[2]
        before = _load(builder, address, value.type.element, _INT(0), vector.width)
        _store(builder, address, builder.fadd(before, value, flags=["contract"]))

    return (types.void(array, offset, vector), emit) if array.dtype == vector.dtype else None


@intrinsic
def read(typing: Any, array: Any, offset: Any) -> Any:
    """Return one element, without the test for a negative index that `array[offset]` makes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return array.dtype(array, offset), emit


@intrinsic
def ramp(typing: Any, like: Any, lanes: Any) -> Any:
    """Return 0, 1, 2, … in the element type of an array, or in a NumPy type."""
    vector = Vector(like.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), list(range(vector.width)))

    return vector(like, lanes), emit


@intrinsic
def zeros(typing: Any, like: Any, lanes: Any) -> Any:
    vector = Vector(like.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), None)

    return vector(like, lanes), emit


@intrinsic
def split(typing: Any, vector: Any) -> Any:
    """Return the whole and the fractional parts of numbers that are not negative."""
    whole = Vector(types.int32, vector.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        index = builder.fptosi(value, context.get_value_type(whole))
        fraction = builder.fsub(value, builder.sitofp(index, value.type))
        return context.make_tuple(builder, signature.return_type, [index, fraction])

    return types.Tuple([whole, vector])(vector), emit


def _fraction_bits(dtype: Any) -> int:
    """Fixed-point numbers are as wide as the float they stand for, and run from 0 to WINDOW."""
    return int(dtype.bitwidth) - WINDOW.bit_length()


@intrinsic
def fraction_bits(typing: Any, like: Any) -> Any:
    return types.intp(like), lambda *_: ir.IntType(64)(_fraction_bits(like.dtype))


@intrinsic
def fixed(typing: Any, vector: Any, like: Any) -> Any:
    """Return float64 numbers in the fixed-point form for the array's element type."""
    result = Vector(types.Integer.from_bitwidth(like.dtype.bitwidth), vector.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = ir.Constant(arguments[0].type, 2.0 ** _fraction_bits(like.dtype))
        return builder.fptosi(builder.fmul(arguments[0], one), context.get_value_type(result))

    return result(vector, like), emit


@intrinsic
def split_fixed(typing: Any, vector: Any, like: Any) -> Any:
    """Return the whole parts of fixed-point numbers, and their fraction bits as floats."""
    whole, rest = Vector(types.int32, vector.width), Vector(like.dtype, vector.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, bits = arguments[0], _fraction_bits(like.dtype)
        index = builder.lshr(value, ir.Constant(value.type, bits))
        fraction = builder.and_(value, ir.Constant(value.type, 2**bits - 1))
        index = builder.trunc(index, context.get_value_type(whole))
        fraction = builder.sitofp(fraction, context.get_value_type(rest))
        return context.make_tuple(builder, signature.return_type, [index, fraction])

    return types.Tuple([whole, rest])(vector, like), emit


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """Round a float64 vector to the array's element type."""
    result = Vector(like.dtype, vector.width)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fptrunc(arguments[0], context.get_value_type(result))

    return result(vector, like), emit


def _lane_wise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an operation on two vectors, or on a vector and a number."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return combine(builder, *(_spread(context, builder, *pair, vector) for pair in pairs))

        return vector(left, right), emit

    return operation


maximum = _lane_wise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _lane_wise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _define_operator(symbols: tuple[Any, Any], instruction: str) -> None:
    def combine(builder: Any, left: Any, right: Any) -> Any:
        if isinstance(left.type.element, ir.IntType):
            return getattr(builder, instruction)(left, right)
        # "contract" lets a product and a sum fuse into one instruction.
        return getattr(builder, "f" + instruction)(left, right, flags=["contract"])

    operation = _lane_wise(combine)

    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: operation(left, right)
        return None

    for symbol in symbols:
        overload(symbol)(select)


_define_operator((operator.add, operator.iadd), "add")
_define_operator((operator.sub, operator.isub), "sub")
_define_operator((operator.mul, operator.imul), "mul")


def _lookup(registers: int) -> Any:
    """Make array[offset + index] for indices that stay within some registers of LINE_LANES.

    x86 does this with permutes of those registers, many times faster than with a gather.
    """

    @intrinsic
    def lookup(typing: Any, array: Any, offset: Any, index: Any) -> Any:
        result = Vector(array.dtype, len(LINE_LANES))

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address, picks = _address(context, builder, signature, arguments), arguments[2]
            if array.dtype == types.float32 and HAS_AVX512:
                return _lookup_avx512(builder, address, picks)
            if array.dtype == types.float32 and "+avx2" in _FEATURES:
                return _lookup_avx2(builder, address, picks, registers)
            values = ir.Constant(context.get_value_type(result), ir.Undefined)
            for at in map(_INT, LINE_LANES):
                value = builder.load(builder.gep(address, [builder.extract_element(picks, at)]))
                values = builder.insert_element(values, value, at)
            return values

        return result(array, offset, index), emit

    return lookup


lookup_near, lookup = _lookup(registers=1), _lookup(registers=2)


def _lookup_avx512(builder: Any, address: Any, picks: Any) -> Any:
    low, high = (_load(builder, address, ir.FloatType(), _INT(at), WIDTH) for at in (0, WIDTH))
    return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low.type, low, picks, high)


def _lookup_avx2(builder: Any, address: Any, picks: Any, registers: int) -> Any:
    options = []
    for at in range(0, 8 * registers, 8):
        values = _load(builder, address, ir.FloatType(), _INT(at), 8)
        options.append(_call(builder, "llvm.x86.avx2.permps", values.type, values, picks))
    if registers == 1:
        return options[0]
    is_low = builder.icmp_signed("<", picks, ir.Constant(picks.type, [8] * 8))
    return builder.select(is_low, *options)


@intrinsic
def transpose_block(
    typing: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, to_stride: Any,
    add: Any,
) -> Any:  # fmt: skip
    """Copy or add WIDTH rows of WIDTH elements, `stride` apart, to the columns of such a block."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin = _address(context, builder, signature, arguments)
        goal = _address(context, builder, types.void(*signature.args[3:]), arguments[3:])
        step, goal_step = arguments[2], arguments[5]
        element = context.get_value_type(source.dtype)
        rows = [
            _load(builder, origin, element, builder.mul(step, step.type(i)), WIDTH) for i in LANES
        ]
        half = WIDTH // 2
        weaves = [[at + i // 2 + WIDTH * (i % 2) for i in LANES] for at in (0, half)]
        for _ in range(WIDTH.bit_length() - 1):  # log2(WIDTH) perfect shuffles transpose
            rows = [
                _shuffle(builder, rows[i], rows[i + half], w) for i in range(half) for w in weaves
            ]
        for i, row in enumerate(rows):
            at = builder.mul(goal_step, step.type(i))
            with builder.if_else(arguments[6]) as (adding, copying):
                with adding:
                    total = builder.fadd(row, _load(builder, goal, element, at, WIDTH))
                    _store(builder, builder.gep(goal, [at]), total)
                with copying:
                    _store(builder, builder.gep(goal, [at]), row)

    place = (types.intp, types.intp)
    return types.void(source, *place, target, *place, types.boolean), emit
