"""Counter-based normal deviates that vectorise: Threefry-2x32-20, then Box-Muller with polynomials.

A deviate depends only on (key, step, particle), so sorting, threads and restarts cannot change it. With
AVX-512, one core draws about ten times as many deviates a second as NumPy's generator does in single precision.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from eprflow.simulation.compiler import f32, i32, inlined, kernel, u32

SQRT_HALF_BITS = 0x3F3504F3  # √½ in single precision: the series for the logarithm is taken between √½ and √2


@intrinsic
def _funnel_shift(context: Any, value: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = args[0].type
        shift = builder.module.declare_intrinsic("llvm.fshl", [word], ir.FunctionType(word, [word] * 3))
        return builder.call(shift, [args[0], args[0], args[1]])

    return types.uint32(types.uint32, types.uint32), build


_rotate: Any = _funnel_shift  # Numba supplies the first argument


@inlined
def _mix(a: Any, b: Any, bits: int) -> tuple[Any, Any]:
    a = u32(a + b)
    return a, u32(_rotate(b, u32(bits)) ^ a)


@inlined
def _rounds(a: Any, b: Any, bits: tuple[int, ...], key_a: Any, key_b: Any) -> tuple[Any, Any]:
    a, b = _mix(a, b, bits[0])
    a, b = _mix(a, b, bits[1])
    a, b = _mix(a, b, bits[2])
    a, b = _mix(a, b, bits[3])
    return u32(a + key_a), u32(b + key_b)


@inlined
def threefry(k0: Any, k1: Any, a: Any, b: Any) -> tuple[Any, Any]:
    k2, odd, even = u32(k0 ^ k1 ^ u32(0x1BD11BDA)), (13, 15, 26, 6), (17, 29, 16, 24)
    a, b = _rounds(u32(a + k0), u32(b + k1), odd, k1, u32(k2 + u32(1)))
    a, b = _rounds(a, b, even, k2, u32(k0 + u32(2)))
    a, b = _rounds(a, b, odd, k0, u32(k1 + u32(3)))
    a, b = _rounds(a, b, even, k1, u32(k2 + u32(4)))
    return _rounds(a, b, odd, k2, u32(k0 + u32(5)))


@inlined
def _minus_log(u: Any) -> Any:
    """Return −log u on (0, 1]. Split off the exponent, and sum the atanh series of the rest."""
    bits = f32(u).view(i32)
    exponent = i32(i32(bits - i32(SQRT_HALF_BITS)) >> i32(23))
    mantissa = i32(bits - i32(exponent << i32(23))).view(f32)
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    t = s * s
    return -(f32(exponent) * f32(np.log(2)) + s * (f32(2) + t * (f32(2 / 3) + t * (f32(0.4) + t * f32(2 / 7)))))


@inlined
def cos_sin(turns: Any) -> tuple[Any, Any]:
    """Return cos and sin of 2π·turns for |turns| ≤ ½, from Taylor series at half the angle."""
    h = f32(np.pi) * turns
    t = h * h
    s = f32(1 / 362880) - t * f32(1 / 39916800)
    s = h * (f32(1) + t * (f32(-1 / 6) + t * (f32(1 / 120) + t * (f32(-1 / 5040) + t * s))))
    c = f32(1 / 40320) + t * (f32(-1 / 3628800) + t * f32(1 / 479001600))
    c = f32(1) + t * (f32(-0.5) + t * (f32(1 / 24) + t * (f32(-1 / 720) + t * c)))
    return c * c - s * s, f32(2) * s * c


@kernel
def fill_normals(key: np.ndarray, stream: int, step: int, ids: np.ndarray, one: np.ndarray, two: np.ndarray) -> None:
    """Draw two standard normal numbers for each particle in `ids`. The numbers reach 6.6 standard deviations."""
    k0, k1 = u32(key[0]), u32(key[1] + u32(stream + 2 * (step >> 32)))
    # Each stage is one long chain of operations. In short loops, the processor overlaps more of those chains.
    for i in range(len(ids)):
        a, b = threefry(k0, k1, ids[i], u32(step))
        one[i], two[i] = (f32(i32(a >> u32(1))) + f32(0.5)) * f32(2.0**-31), f32(i32(b)) * f32(2.0**-32)
    for i in range(len(ids)):
        one[i] = np.sqrt(f32(2) * abs(_minus_log(one[i])))
    for i in range(len(ids)):
        length, (cos, sin) = one[i], cos_sin(two[i])
        one[i], two[i] = length * cos, length * sin
