"""Code that Numba cannot vectorise by itself, written as portable LLVM."""

import hashlib
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .compile import Kernel, kernel
from .networks import Network, Offset, Statistic
from .tiles import Radii, fill_sides, fill_tile, map_bands, new_tile, read_only

NETWORK_ROWS = 4  # Outputs per network: more would share more sorting, but spill more registers.
_STRIP_ROWS = 32
_WIDEST_VECTOR_BYTES = 64

_EXP2 = (0.69312419, 0.24024099, 0.055906445, 0.0095828549)  # Of r to r^4 in 2^r on +-0.5, good to 3e-6.

_networks: dict[str, tuple[Statistic, tuple[Offset, ...]]] = {}


def map_network(
    statistic: Statistic,
    offsets: tuple[Offset, ...],
    source: NDArray,
    out: NDArray,
    radii: Radii,
    cost: float,
) -> None:
    """Fill a volume with the statistic over `offsets`, which count from the corner of a box of `radii`."""
    map_bands(
        lambda *band: network_band(statistic, offsets, source, band, radii, out[band[0], band[1] : band[2]]),
        source.shape,
        cost,
        any_size=True,
    )


def network_band(
    statistic: Statistic,
    offsets: tuple[Offset, ...],
    source: NDArray,
    band: Sequence[int],
    radii: Radii,
    out: NDArray,
) -> None:
    """The same for one band of rows."""
    rows, columns = out.shape
    # The kernel only writes whole blocks, so a smaller band goes through a larger array.
    shape = max(rows, NETWORK_ROWS), max(columns, _WIDEST_VECTOR_BYTES // out.itemsize)
    block = out if shape == out.shape else np.empty(shape, out.dtype)
    tile = new_tile(min(shape[0], _STRIP_ROWS), shape[1], radii, out.dtype)
    sides = np.empty((_STRIP_ROWS, max(4 * radii[2], _WIDEST_VECTOR_BYTES // out.itemsize)), out.dtype)
    _sweep_kernel(statistic, offsets)(read_only(source), band[0], band[1], radii, tile, sides, block)
    if block is not out:
        out[...] = block[:rows, :columns]


@cache
def _sweep_kernel(statistic: Statistic, offsets: tuple[Offset, ...]) -> Kernel:
    name = f"{statistic}_{hashlib.sha256(repr(offsets).encode()).hexdigest()[:16]}"
    _networks[name] = statistic, offsets

    def sweep(
        source: NDArray, z: int, start: int, radii: Radii, tile: NDArray, sides: NDArray, out: NDArray
    ) -> None:
        # Strip after strip in one call: these kernels are so quick that taking the GIL would show.
        (depth, height, width), (rz, ry, rx) = source.shape, radii
        rows = tile.shape[1] - 2 * ry
        for strip in range(0, len(out), rows):
            top = max(0, min(strip, len(out) - NETWORK_ROWS))
            first, count = start + top, min(rows, len(out) - top)
            # Away from the borders, only the side columns need a copy; the rest is read in place.
            in_place = (
                rz <= z < depth - rz and ry <= first <= height - count - ry and width >= 2 * sides.shape[1]
            )
            if in_place:
                fill_sides(source, z, first, count, radii, tile)
            else:
                fill_tile(source, z, first, count, radii, tile)
            for piece in range(1 + in_place):
                inputs = source[z - rz :, first - ry :] if piece else tile
                outputs = out[top:, rx : width - rx] if piece else sides if in_place else out[top:]
                for y in range(0, count, NETWORK_ROWS):
                    # Closing over nothing but a string keeps this cacheable.
                    _sweep_rows(name, inputs, outputs, min(y, count - NETWORK_ROWS))  # type: ignore[call-arg]
            for y in range(count if in_place else 0):
                for x in range(rx):
                    out[top + y, x], out[top + y, width - rx + x] = sides[y, x], sides[y, 3 * rx + x]

    sweep.__qualname__ = name
    return kernel(sweep)


def _vector_bytes(context: Any) -> int:
    features = context.codegen().magic_tuple()[2].split(",")
    return _WIDEST_VECTOR_BYTES if "+avx512bw" in features else 32 if "+avx2" in features else 16


@intrinsic(prefer_literal=True)
def _sweep_rows(_: Any, name: Any, tile: Any, out: Any, y: Any) -> Any:
    """Emit a network with one pixel in each vector lane.

    Straight to LLVM, because Numba's type inference would take minutes over so many statements.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        network = Network(*_networks[name.literal_value], NETWORK_ROWS)
        source = context.make_array(tile)(context, builder, arguments[1])
        target = context.make_array(out)(context, builder, arguments[2])
        lanes = _vector_bytes(context) * 8 // tile.dtype.bitwidth
        vector = ir.VectorType(context.get_data_type(tile.dtype), lanes)
        number = cgutils.intp_t
        if isinstance(tile.dtype, types.Float):
            compare = builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if tile.dtype.signed else builder.icmp_unsigned

        def address(kind: Any, array: Any, *index: Any) -> Any:
            pointer = cgutils.get_item_pointer(context, builder, kind, array, (*index[:-1], number(0)))
            pointer = builder.gep(pointer, [index[-1]])  # Rows are contiguous, whatever the array's layout.
            return builder.bitcast(pointer, vector.as_pointer())

        width = builder.extract_value(target.shape, 1)
        last = builder.sub(width, number(lanes))
        with cgutils.for_range_slice(builder, number(0), width, number(lanes)) as (start, _):
            # The last vector steps back over its neighbour, so no scalar tail is needed.
            x = builder.select(builder.icmp_signed("<", start, last), start, last)
            values: dict[int, Any] = {}
            for node in network.needed():
                operation, *operands = network.nodes[node]
                if operation == "load":
                    dz, dy, dx = map(number, operands)
                    at = address(tile, source, dz, builder.add(arguments[3], dy), builder.add(x, dx))
                    values[node] = builder.load(at, align=1)
                else:
                    a, b = (values[operand] for operand in operands)
                    values[node] = builder.select(compare("<" if operation == "min" else ">", a, b), a, b)
            for row, node in enumerate(network.outputs):
                at = address(out, target, builder.add(arguments[3], number(row)), x)
                builder.store(values[node], at, align=1)

    return types.void(name, tile, out, types.intp), emit


def decay(t: Any) -> Any:
    """2^-t for t >= 0. In float32 kernels it is a polynomial, because a libm call cannot vectorise."""
    return math.exp(-math.log(2) * t)


@overload(decay, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _decay(t: Any) -> Any:
    if t != types.float32:
        return decay
    f = np.float32

    def polynomial(t: Any) -> Any:
        # Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits, from where it is shifted
        # into the exponent. The floor keeps products out of the subnormal range, where CPUs crawl.
        t = t if t < f(60) else f(60)
        rounded = f(f(3 << 22) - t)
        r = (f(3 << 22) - rounded) - t
        series = f(f(1) + r * (f(_EXP2[0]) + r * (f(_EXP2[1]) + r * (f(_EXP2[2]) + r * f(_EXP2[3])))))
        return np.int32(series.view(np.int32) + (rounded.view(np.int32) << np.int32(23))).view(f)

    polynomial.__annotations__ = _decay.__annotations__
    return polynomial
