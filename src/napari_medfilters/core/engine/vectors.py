"""A vector of 16 float32 values for kernels, which LLVM maps to whatever registers the CPU has.

Numba vectorises one loop at a time, through memory. Small matrix products need their sums to stay in
registers, so they are written with this type: `load` and `store` it, and use + - * / and < on it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)
_ZEROS = _VECTOR([0.0] * LANES)
_FIRST_LANE = _INDICES([0] * LANES)
_FLAGS = ("contract", "nsz")


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: ir.IRBuilder, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _FIRST_LANE)


def _vectors(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> list[Any]:
    typed = zip(arguments, signature.args, strict=True)
    return [_as_vector(context, builder, value, kind) for value, kind in typed]


def _address(
    context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, first: int = 0, vector: Any = _VECTOR
) -> Any:
    """A pointer into the array that is argument number `first`, at the position that follows it."""
    array = context.make_array(signature.args[first])(context, builder, arguments[first])
    element = builder.gep(array.data, [arguments[first + 1]])
    return builder.bitcast(element, vector.as_pointer())


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


@intrinsic
def _load(_: Any, array: Any, at: Any) -> Any:
    if not _is_floats(array):
        return None

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(array, types.intp), emit


@intrinsic
def _load_one(_: Any, array: Any, at: Any) -> Any:
    if not _is_floats(array):
        return None

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments, vector=ir.FloatType()))
        return _as_vector(context, builder, number, types.float32)

    return _LANES(array, types.intp), emit


@intrinsic
def _store(_: Any, array: Any, at: Any, value: Any) -> Any:
    if not _is_floats(array):
        return None

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def _copy_run(_: Any, target: Any, to: Any, source: Any, at: Any, run: Any) -> Any:
    return types.void(target, types.intp, source, types.intp, run), _run_emitter(len(run), add=False)


@intrinsic
def _add_run(_: Any, target: Any, to: Any, source: Any, at: Any, run: Any) -> Any:
    return types.void(target, types.intp, source, types.intp, run), _run_emitter(len(run), add=True)


def _run_emitter(length: int, add: bool) -> Callable[..., None]:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), length)
        target = _address(context, builder, signature, arguments, first=0, vector=vector)
        source = _address(context, builder, signature, arguments, first=2, vector=vector)
        value = builder.load(source, align=4)
        if add:
            value = builder.fadd(value, builder.load(target, align=4))
        builder.store(value, target, align=4)

    return emit


@intrinsic
def _fill(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], signature.args[0])

    return _LANES(number), emit


@intrinsic
def _total(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        distance = LANES // 2
        while distance:  # Each lane adds its partner, at half the distance of the last round.
            partners = _INDICES([lane ^ distance for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, partners))
            distance //= 2
        return builder.extract_element(vector, cgutils.int32_t(0))

    return types.float32(_LANES), emit


def vector_bytes(context: Any) -> int:
    """The width of the vector registers of the CPU that is being compiled for."""
    _triple, _cpu_name, features = context.codegen().magic_tuple()
    features = features.split(",")
    if "+avx512bw" in features:
        return 64
    if "+avx2" in features:
        return 32
    return 16


@intrinsic
def _lanes_fit_a_register(_: Any) -> Any:
    def emit(context: Any, *_: Any) -> Any:
        return context.get_constant(types.boolean, vector_bytes(context) == 4 * LANES)

    return types.boolean(), emit


def _less(builder: ir.IRBuilder, a: Any, b: Any, flags: Any) -> Any:
    """1 in the lanes where a < b, and 0 elsewhere."""
    return builder.select(builder.fcmp_ordered("<", a, b), _VECTOR([1.0] * LANES), _ZEROS)


def _define(operators: tuple[Any, ...], instruction: Callable[..., Any]) -> None:
    """Emit these operators in place. As overloads, each would be compiled as a function of its own."""

    def result_type(a: Any, b: Any) -> Any:
        return _LANES if _LANES in (a, b) else None

    def make_typer(context: Any) -> Callable[..., Any]:
        return result_type

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> Any:
        return instruction(builder, *_vectors(context, builder, signature, arguments), flags=_FLAGS)

    for symbol in operators:
        type_callable(symbol)(make_typer)
        for operands in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
            lower_builtin(symbol, *operands)(emit)


_define((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define((operator.truediv,), ir.IRBuilder.fdiv)
_define((operator.lt,), _less)

# Positions count float32 values from the start of a contiguous array, whatever its shape. None is checked.
load: Any = _load  # (array, at): 16 values.
load_one: Any = _load_one  # (array, at): one value, in every lane.
store: Any = _store  # (array, at, lanes)
fill: Any = _fill  # (number): that, in every lane.
total: Any = _total  # (lanes): their sum.
lanes_fit_a_register: Any = _lanes_fit_a_register  # (): whether they do. A constant when compiling.
copy_run: Any = _copy_run  # (target, to, source, at, run): as many values as the tuple `run` is long.
add_run: Any = _add_run  # The same, but added to the target.
