"""Code that Numba cannot vectorise by itself, written as portable LLVM."""

import hashlib
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .compile import Kernel, kernel
from .sorting_networks import Network, Offset, Statistic
from .tiles import Radii, fill_sides, fill_tile, map_bands, new_tile, read_only
from .vectors import vector_bytes

_MOST_ROWS = 8
_STRIP_ROWS = 32
_WIDEST_VECTOR_BYTES = 64

_ROUNDER = 1.5 * 2**23  # Adding it rounds a float32 to a whole number, and leaves that in the low bits.
_EXP2 = (0.69312419, 0.24024099, 0.055906445, 0.0095828549)  # Of r to r^4 in 2^r on +-0.5, good to 3e-6.

_networks: dict[str, tuple[Statistic, tuple[Offset, ...]]] = {}


class CompiledNetwork(NamedTuple):
    dispatcher: Kernel  # It owns the machine code.
    address: int
    rows: int  # That one call computes.


def _network_rows(statistic: Statistic, offsets: tuple[Offset, ...]) -> int:
    """How many rows one network computes. More rows share more work, but spill more registers."""
    if statistic == "mean" or len(offsets) <= 9:
        return _MOST_ROWS
    return _MOST_ROWS // 2


def map_network(
    statistic: Statistic,
    offsets: tuple[Offset, ...],
    source: NDArray,
    out: NDArray,
    radii: Radii,
    cost: float,
) -> None:
    """Fill a volume with the statistic over `offsets`, which count from the corner of a box of `radii`."""
    network = compiled_network(statistic, offsets, out.dtype)
    source = read_only(source)

    def filter_band(z: int, start: int, stop: int) -> None:
        sweep_band(network, source, z, start, radii, out[z, start:stop])

    map_bands(filter_band, source.shape, cost, any_size=True)


def sweep_band(
    network: CompiledNetwork, source: NDArray, z: int, start: int, radii: Radii, out: NDArray
) -> None:
    """Run a network on the rows of plane `z` from `start`. `source` must be read-only."""
    rows, columns = out.shape
    lanes = _WIDEST_VECTOR_BYTES // out.itemsize
    if rows < _MOST_ROWS or columns < lanes:  # The kernel only writes whole blocks.
        block = np.empty((max(rows, _MOST_ROWS), max(columns, lanes)), out.dtype)
        sweep_band(network, source, z, start, radii, block)
        out[...] = block[:rows, :columns]
        return
    tile = new_tile(min(rows, _STRIP_ROWS), columns, radii, out.dtype)
    sides = np.empty((_STRIP_ROWS, max(4 * radii[2], lanes)), out.dtype)
    _sweep(network.address, network.rows, source, z, start, radii, tile, sides, out)


@cache
def compiled_network(statistic: Statistic, offsets: tuple[Offset, ...], dtype: np.dtype) -> CompiledNetwork:
    """`_sweep` calls it by its address, and so is not compiled again for each window."""
    digest = hashlib.sha256(repr(offsets).encode()).hexdigest()
    name = f"{statistic}_{digest[:16]}"
    _networks[name] = statistic, offsets

    def filter_rows(tile: NDArray, out: NDArray, y: int) -> None:
        _sweep_rows(name, tile, out, y)  # type: ignore[call-arg]  # Closing over only a string is cacheable.

    filter_rows.__qualname__ = name
    dispatcher: Any = kernel(filter_rows)
    arguments = _network_arguments(from_dtype(dtype))
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return CompiledNetwork(dispatcher, address, _network_rows(statistic, offsets))


def _network_arguments(pixel: Any) -> tuple[Any, ...]:
    return types.Array(pixel, 3, "A", readonly=True), types.Array(pixel, 2, "A"), types.intp


@intrinsic
def _call_network(_: Any, address: Any, tile: Any, out: Any, y: Any) -> Any:
    kinds = _network_arguments(out.dtype)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        pointer = context.call_conv.get_function_type(types.void, kinds).as_pointer()
        network = builder.inttoptr(arguments[0], pointer)
        context.call_conv.call_function(builder, network, types.void, kinds, arguments[1:])

    return types.void(types.intp, *kinds), emit


@kernel
def _sweep(
    address: int, block: int, source: NDArray, z: int, start: int, radii: Radii, tile: NDArray,
    sides: NDArray, out: NDArray,
) -> None:  # fmt: skip
    """Strip after strip in one call: these kernels are so quick that taking the GIL would show."""
    (depth, height, width), (rz, ry, rx) = source.shape, radii
    rows = tile.shape[1] - 2 * ry
    for strip in range(0, len(out), rows):
        top = max(0, min(strip, len(out) - block))
        first, count = start + top, min(rows, len(out) - top)
        # Away from the borders, only the side columns need a copy; the rest is read in place.
        in_place = rz <= z < depth - rz and ry <= first <= height - count - ry and width >= 2 * sides.shape[1]
        if in_place:
            fill_sides(source, z, first, count, radii, tile)
        else:
            fill_tile(source, z, first, count, radii, tile)
        for piece in range(2 if in_place else 1):
            inputs = source[z - rz :, first - ry :] if piece else tile
            outputs = out[top:, rx : width - rx] if piece else sides if in_place else out[top:]
            for y in range(0, count, block):
                _call_network(address, inputs, outputs, min(y, count - block))  # type: ignore[call-arg]
        for y in range(count if in_place else 0):
            for x in range(rx):
                out[top + y, x], out[top + y, width - rx + x] = sides[y, x], sides[y, 3 * rx + x]


@dataclass
class _Sorting:
    """The instructions for a network's nodes."""

    builder: ir.IRBuilder
    dtype: Any
    vector: ir.VectorType
    count: int  # Of the pixels in a window.

    def loaded(self, pixels: ir.Value) -> ir.Value:
        return pixels

    def combined(self, operation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        if isinstance(self.dtype, types.Float):
            compare = self.builder.fcmp_ordered
        elif self.dtype.signed:
            compare = self.builder.icmp_signed
        else:
            compare = self.builder.icmp_unsigned
        relation = "<" if operation == "min" else ">"
        return self.builder.select(compare(relation, a, b), a, b)

    def stored(self, result: ir.Value) -> ir.Value:
        return result


class _Summing(_Sorting):
    """The instructions for a mean. It sums up to 49 short integers or float32s, at twice their width."""

    def _of(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.vector.count)

    def loaded(self, pixels: ir.Value) -> ir.Value:
        if isinstance(self.dtype, types.Float):
            return self.builder.fpext(pixels, self._of(ir.DoubleType()))
        widen = self.builder.sext if self.dtype.signed else self.builder.zext
        return widen(pixels, self._of(ir.IntType(2 * self.dtype.bitwidth)))

    def combined(self, operation: str, a: ir.Value, b: ir.Value) -> ir.Value:
        if isinstance(self.dtype, types.Float):
            return self.builder.fadd(a, b)
        return self.builder.add(a, b)

    def stored(self, result: ir.Value) -> ir.Value:
        builder = self.builder
        if isinstance(self.dtype, types.Float):
            mean = builder.fmul(result, result.type(1 / self.count))
            return builder.fptrunc(mean, self.vector)
        floats = self._of(ir.FloatType())
        mean = builder.fmul(builder.sitofp(result, floats), floats(1 / self.count))
        rounded = builder.fadd(mean, floats(_ROUNDER))
        return builder.trunc(builder.bitcast(rounded, self._of(ir.IntType(32))), self.vector)


@intrinsic(prefer_literal=True)
def _sweep_rows(_: Any, name: Any, tile: Any, out: Any, y: Any) -> Any:
    """Emit a network with one pixel in each vector lane.

    Straight to LLVM, because Numba's type inference would take minutes over so many statements.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        statistic, offsets = _networks[name.literal_value]
        network = Network(statistic, offsets, _network_rows(statistic, offsets))
        _, tile_value, out_value, top = arguments
        source = context.make_array(tile)(context, builder, tile_value)
        target = context.make_array(out)(context, builder, out_value)
        lanes = vector_bytes(context) * 8 // tile.dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(tile.dtype), lanes)
        arithmetic = _Summing if statistic == "mean" else _Sorting
        vectors = arithmetic(builder, tile.dtype, vector, len(offsets))
        number = cgutils.intp_t

        def address(kind: Any, array: Any, *index: Any) -> Any:
            pointer = cgutils.get_item_pointer(context, builder, kind, array, (*index[:-1], number(0)))
            pointer = builder.gep(pointer, [index[-1]])  # Rows are contiguous, whatever the array's layout.
            return builder.bitcast(pointer, vector.as_pointer())

        width = builder.extract_value(target.shape, 1)
        last = builder.sub(width, number(lanes))
        # All but the first and last vector are stored aligned, if rows are a whole number of vectors apart.
        first = builder.ptrtoint(address(out, target, top, number(0)), number)
        skew = builder.urem(builder.udiv(first, number(tile.dtype.bitwidth // 8)), number(lanes))
        with cgutils.for_range_slice(builder, builder.neg(skew), width, number(lanes)) as (start, _):
            # Those two overlap their neighbours, so no scalar ends are needed.
            x = builder.select(builder.icmp_signed("<", start, last), start, last)
            x = builder.select(builder.icmp_signed("<", x, number(0)), number(0), x)
            values: dict[int, Any] = {}
            for node in network.needed():
                operation, *operands = network.nodes[node]
                if operation == "load":
                    dz, dy, dx = map(number, operands)
                    at = address(tile, source, dz, builder.add(top, dy), builder.add(x, dx))
                    values[node] = vectors.loaded(builder.load(at, align=1))
                else:
                    values[node] = vectors.combined(operation, *(values[operand] for operand in operands))
                for row, output in enumerate(network.outputs):
                    if output == node:  # Stored at once, which frees its register.
                        at = address(out, target, builder.add(top, number(row)), x)
                        builder.store(vectors.stored(values[node]), at, align=1)

    return types.void(name, tile, out, types.intp), emit


def exp2_negative(t: Any) -> Any:
    """2^-t for t >= 0. In float32 kernels it is a polynomial, because a libm call cannot vectorise."""
    return math.exp(-math.log(2) * t)


@overload(exp2_negative, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _exp2_negative(t: Any) -> Any:
    if t != types.float32:
        return exp2_negative
    f = np.float32

    def polynomial(t: Any) -> Any:
        # The whole part is shifted into the exponent. The floor keeps products out of the subnormal
        # range, where arithmetic is very slow.
        t = t if t < f(60) else f(60)
        rounded = f(f(_ROUNDER) - t)
        r = (f(_ROUNDER) - rounded) - t
        series = f(f(1) + r * (f(_EXP2[0]) + r * (f(_EXP2[1]) + r * (f(_EXP2[2]) + r * f(_EXP2[3])))))
        return np.int32(series.view(np.int32) + (rounded.view(np.int32) << np.int32(23))).view(f)

    polynomial.__annotations__ = _exp2_negative.__annotations__
    return polynomial
