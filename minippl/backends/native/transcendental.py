"""`exp`, `log` and their kin as polynomials and selects, so that they fill a vector's lanes.

`exp`, `log` and `log1p` are within 2 units in the last place, and `expm1`, `tanh`, `sin` and `cos`
within 4, as are `log2` and `log10`; `power` states its own bound. A result that may be exact, such
as ``2**3`` or ``log10(1000)``, comes from the C library, as it does for a single value. The
coefficients are Chebyshev fits on the reduced ranges, computed to 50 digits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from minippl.jit.host import has_fused_multiply_add
from minippl.jit.ir import INFINITY, NAN, Lanes, Operand

# (exp(r) - 1 - r) / r² for |r| <= log(2) / 2
_EXP = (
    *(0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062),
    *(0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05),
    *(2.7557268459997064e-06, 2.7620088445409746e-07, 2.510038549551032e-08),
)
# (2 artanh(s) / s - 2) / s², in powers of s², for |s| <= 3 - 2√2
_LOG = (
    *(0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259878),
    *(0.18182889455674947, 0.15331710618210773, 0.14616585424888623),
)
# The same, for 0 <= s <= 1 / 3
_WIDE_LOG = (
    *(0.6666666666666666, 0.40000000000014585, 0.2857142856710876, 0.22222222717427864),
    *(0.18181789436132859, 0.15385570064958623, 0.13314144209654935, 0.12001072809590713),
    *(0.08800738486144674, 0.1616404561194353),
)
# (sin(r) / r - 1) / r², in powers of r², for |r| <= π / 2
_SIN = (
    *(-0.16666666666666666, 0.008333333333333316, -0.00019841269841254966),
    *(2.7557319219160833e-06, -2.505210761669045e-08, 1.6058977292642743e-10),
    *(-7.643969663988074e-13, 2.7314368769379893e-15),
)
# The first part has trailing zeros, so that its product with an exponent is exact.
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10
_PI = 3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33
_LARGEST_REDUCED_ANGLE = 1e9
# Adding this rounds to a whole number, and leaves that plus the exponent bias in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# A number is short if this many bits of its mantissa hold it. A result that comes this close to a
# short one, or to a whole one, may be exact: by chance, one in 10,000 does.
_SHORT_BITS, _NEARLY = 26, 2.0**-41


def _polynomial(v: Lanes, coefficients: Sequence[float], x: str, x_squared: str) -> str:
    """By Estrin's scheme, whose short chains of dependence keep the processor busy."""
    terms: list[Operand] = list(coefficients)
    powers = [x, x_squared]
    for level in itertools.count():
        if level == len(powers):
            powers.append(v.multiply(powers[-1], powers[-1]))
        pairs = zip(terms[::2], terms[1::2])
        paired: list[Operand] = [v.fma(high, powers[level], low) for low, high in pairs]
        terms = paired + terms[2 * len(paired) :]
        if len(terms) == 1:
            break
    return v.number(terms[0])


def _unless(v: Lanes, rare: str, value: str, c_function: str, *args: str) -> str:
    """`value`, but the C library's result in the lanes where `rare` holds."""
    with v.code.only_if(v.any_lane(rare), [(v.real, value)]) as exact:
        exact.values = [v.select(rare, v.call_c(c_function, *args), value)]
    return exact.values[0]


def _is_near(v: Lanes, x: str, other: str) -> str:
    """It is false for zeros and infinities."""
    gap = v.intrinsic("fabs", v.subtract(x, other))
    return v.compare("olt", gap, v.multiply(v.intrinsic("fabs", x), _NEARLY))


def _shortened(v: Lanes, x: str) -> str:
    dropped = 52 - _SHORT_BITS
    return v.on_bits(x, ("add", 1 << (dropped - 1)), ("and", -(1 << dropped)))


def _reduce(v: Lanes, x: str) -> tuple[str, str, str]:
    """For ``x = k log 2 + r``: `k` plus the rounder, `k`, and ``expm1(r)``."""
    rounded = v.fma(x, 1 / math.log(2), _ROUNDER)
    k = v.subtract(rounded, _ROUNDER)
    r = v.fma(k, -_LOG_TWO[1], v.fma(k, -_LOG_TWO[0], x))
    r_squared = v.multiply(r, r)
    return rounded, k, v.fma(_polynomial(v, _EXP, r, r_squared), r_squared, r)


def _power_of_two(v: Lanes, rounded: str) -> str:
    return v.on_bits(rounded, ("shl", 52))


def exp(v: Lanes, x: str) -> str:
    _, k, rest = _reduce(v, v.at_most(v.at_least(x, -746.0), 710.0))
    # Two factors, since the power itself may overflow or be subnormal.
    half = v.fma(k, 0.5, _ROUNDER)
    other = v.add(v.subtract(k, v.subtract(half, _ROUNDER)), _ROUNDER)
    first = _power_of_two(v, half)
    return v.multiply(v.fma(rest, first, first), _power_of_two(v, other))


def decay(v: Lanes, x: str) -> str:
    """``exp(-|x|)``, with results below 2e-308 flushed to zero."""
    rounded, _, rest = _reduce(v, v.at_least(v.intrinsic("copysign", x, -1.0), -709.0))
    scale = _power_of_two(v, rounded)
    return v.fma(rest, scale, scale)


def expm1(v: Lanes, x: str) -> str:
    rounded, k, rest = _reduce(v, v.at_most(v.at_least(x, -40.0), 710.0))
    half = _power_of_two(v, v.subtract(rounded, 1.0))
    scaled = v.multiply(v.fma(half, rest, v.subtract(half, 0.5)), 2.0)
    return v.select(v.compare("oeq", k, 0.0), rest, scaled)


def tanh(v: Lanes, x: str) -> str:
    shortfall = expm1(v, v.multiply(v.intrinsic("fabs", x), -2.0))
    return v.intrinsic("copysign", v.divide(shortfall, v.add(shortfall, 2.0)), x)


def _split(v: Lanes, x: str) -> tuple[str, str]:
    """For a positive normal `x`: `k`, and `m` between √½ and √2, such that ``x = 2**k * m``."""
    shifted = v.on_bits(x, ("add", (1023 << 52) - _ROOT_HALF_BITS))
    k = v.subtract(v.on_bits(shifted, ("lshr", 52), ("or", 0x433 << 52)), 2.0**52 + 1023)
    return k, v.on_bits(shifted, ("and", 2**52 - 1), ("add", _ROOT_HALF_BITS))


def _log_of_parts(v: Lanes, k: str, m: str, extra: Operand) -> str:
    f = v.subtract(m, 1.0)
    s = v.divide(f, v.add(m, 1.0))
    z = v.multiply(s, s)
    series = v.multiply(_polynomial(v, _LOG, z, v.multiply(z, z)), z)
    # log m = 2s + s * series, and 2s = f - s * f.
    small = v.fma(s, v.subtract(series, f), v.fma(k, _LOG_TWO[1], extra))
    return v.fma(k, _LOG_TWO[0], v.add(f, small))


def _with_edges(v: Lanes, x: str, ordinary: str) -> str:
    edge = v.select(v.compare("oeq", x, 0.0), -INFINITY, NAN)
    return v.select(
        v.compare("ogt", x, 0.0), v.select(v.compare("olt", x, INFINITY), ordinary, x), edge
    )


def log(v: Lanes, x: str) -> str:
    subnormal = v.compare("olt", x, 2.0**-1022)
    k, m = _split(v, v.select(subnormal, v.multiply(x, 2.0**54), x))
    k = v.subtract(k, v.select(subnormal, 54.0, 0.0))
    return _with_edges(v, x, _log_of_parts(v, k, m, -0.0))


def _log_to_base(v: Lanes, x: str, base: int) -> str:
    value = v.multiply(log(v, x), 1 / math.log(base))
    return _unless(v, _is_near(v, value, v.intrinsic("rint", value)), value, f"log{base}", x)


def log2(v: Lanes, x: str) -> str:
    return _log_to_base(v, x, 2)


def log10(v: Lanes, x: str) -> str:
    return _log_to_base(v, x, 10)


def log1p(v: Lanes, x: str) -> str:
    total = v.code.let(f"fadd {v.real} {x}, {v.number(1.0)}")
    lost = v.subtract(x, v.subtract(total, 1.0))
    return _with_edges(v, total, _log_of_parts(v, *_split(v, total), v.divide(lost, total)))


def log1p_of_fraction(v: Lanes, x: str) -> str:
    """For `x` between 0 and 1, which needs no reduction and has no edges."""
    s = v.divide(x, v.add(x, 2.0))
    z = v.multiply(s, s)
    series = v.fma(_polynomial(v, _WIDE_LOG, z, v.multiply(z, z)), z, v.negative(x))
    return v.fma(s, series, x)


def power(v: Lanes, x: str, y: str) -> str:
    """Its relative error is about ``|y log x|`` units in the last place."""
    base, half = v.intrinsic("fabs", x), v.multiply(y, 0.5)
    is_one = v.logic("or", v.compare("oeq", y, 0.0), v.compare("oeq", base, 1.0))
    size = v.select(is_one, 1.0, exp(v, v.multiply(y, log(v, base))))
    whole = v.compare("oeq", v.intrinsic("floor", y), y)
    odd = v.logic("and", whole, v.compare("one", v.intrinsic("floor", half), half))
    negative = v.logic("and", v.compare("olt", x, 0.0), v.compare("ogt", x, -INFINITY))
    unsigned = v.select(negative, v.select(whole, size, NAN), size)
    value = v.select(odd, v.intrinsic("copysign", size, x), unsigned)

    # Such as 10**15, which is long, and 9**1.5 or 8**(1/3), whose exponents are not whole.
    of_short = v.logic("and", whole, v.compare("oeq", _shortened(v, base), base))
    may_be_exact = v.logic("or", of_short, _is_near(v, size, _shortened(v, size)))
    unsettled = v.logic("and", v.compare("one", size, 1.0), v.compare("one", size, 0.0))
    is_base = v.compare("oeq", y, 1.0)
    rare = v.logic("and", v.logic("or", may_be_exact, is_base), unsettled)
    return _unless(v, rare, value, "pow", x, y)


def _wave(v: Lanes, x: str, name: str, phase: float) -> str:
    """``sin(x + phase * π)``. The reduction needs a true fused multiply-add."""
    if not has_fused_multiply_add():
        return v.call_c(name, x)
    rounded = v.add(v.fma(x, 1 / math.pi, phase), 1.5 * 2.0**52)
    turns, r = v.subtract(v.subtract(rounded, 1.5 * 2.0**52), phase), x
    for part in _PI:
        r = v.intrinsic("fma", turns, -part, r)
    z = v.multiply(r, r)
    wave = v.fma(_polynomial(v, _SIN, z, v.multiply(z, z)), v.multiply(z, r), r)
    value = v.multiply(wave, v.on_bits(rounded, ("shl", 63), ("or", 1023 << 52)))
    huge = v.compare("ogt", v.intrinsic("fabs", x), _LARGEST_REDUCED_ANGLE)
    return _unless(v, huge, value, name, x)


def sin(v: Lanes, x: str) -> str:
    return _wave(v, x, "sin", 0.0)


def cos(v: Lanes, x: str) -> str:
    return _wave(v, x, "cos", 0.5)
