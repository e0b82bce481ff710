"""Code that Numba cannot vectorise by itself, written as portable LLVM."""

import hashlib
import math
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

NETWORK_ROWS = 4  # Outputs per network: more would share more sorting, but spill more registers.
_WIDEST_VECTOR_BYTES = 64

_networks: dict[str, tuple[Statistic, tuple[Offset, ...]]] = {}


def run_network(statistic: Statistic, offsets: tuple[Offset, ...], tile: NDArray, out: NDArray) -> None:
    """Fill `out[y, x]` with the statistic of `tile[dz, y + dy, x + dx]` over the offsets."""
    sweep = _sweep_kernel(statistic, offsets)
    rows, columns = out.shape
    short, narrow = max(0, NETWORK_ROWS - rows), max(0, _WIDEST_VECTOR_BYTES // out.itemsize - columns)
    if short or narrow:  # The kernel only writes whole blocks.
        block = np.empty((rows + short, columns + narrow), out.dtype)
        sweep(np.pad(tile, ((0, 0), (0, short), (0, narrow))), block)
        out[...] = block[:rows, :columns]
    else:
        sweep(tile, out)


@cache
def _sweep_kernel(statistic: Statistic, offsets: tuple[Offset, ...]) -> Kernel:
    name = f"{statistic}_{hashlib.sha256(repr(offsets).encode()).hexdigest()[:16]}"
    _networks[name] = statistic, offsets

    def sweep(tile: NDArray, out: NDArray) -> None:
        # Closing over nothing but a string keeps this cacheable.
        for y in range(0, len(out), NETWORK_ROWS):
            _sweep_rows(name, tile, out, min(y, len(out) - NETWORK_ROWS))  # type: ignore[call-arg]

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
            pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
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
    """exp(-t) for t >= 0. In float32 kernels it is a polynomial, because a libm call cannot vectorise."""
    return math.exp(-t)


@overload(decay, jit_options={"fastmath": {"contract"}, "forceinline": True})
def _decay(t: Any) -> Any:
    if t != types.float32:
        return decay
    f = np.float32

    def polynomial(t: Any) -> Any:
        # 2^-n from the exponent bits, times a series in the remainder. Relative error under 1e-6 near 0.
        # The cut-off keeps products out of the subnormal range, where CPUs crawl.
        clamped = t if t < f(40) else f(40)
        n = np.rint(clamped * f(1 / math.log(2)))
        r = n * f(math.log(2)) - clamped
        tail = f(1 / 6) + r * (f(1 / 24) + r * (f(1 / 120) + r * f(1 / 720)))
        series = f(1) + r * (f(1) + r * (f(1 / 2) + r * tail))
        scale = np.int32((np.int32(127) - np.int32(n)) << np.int32(23)).view(np.float32)
        return series * scale if t < f(40) else f(0)

    polynomial.__annotations__ = _decay.__annotations__
    return polynomial
