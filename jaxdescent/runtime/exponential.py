"""An exponential for kernels. XLA's own divides in float64, which holds up a short loop."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

# ln 2 in two parts, the first of which has few enough bits to multiply an exponent exactly.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# Outside this range the result overflows, or is so small that XLA would flush it to zero.
_LOWEST, _HIGHEST = -708.0, math.log(np.finfo(np.float64).max)


def exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """eˣ to within two units in the last place, as 2ᵏ·eʳ with |r| ≤ ½ ln 2."""
    inside = lax.clamp(np.float64(_LOWEST), x, np.float64(_HIGHEST))
    k = lax.floor(inside * (1 / math.log(2)) + 0.5)
    r = (inside - k * _LN2_HIGH) - k * _LN2_LOW
    # Twice Taylor's series, by Estrin's scheme; so 2ᵏ⁻¹ is wanted, which cannot overflow.
    pairs = [2 / math.factorial(i) + 2 / math.factorial(i + 1) * r for i in range(2, 14, 2)]
    r2 = r * r
    low, middle, high = (a + b * r2 for a, b in zip(pairs[::2], pairs[1::2], strict=True))
    series = 2 + (2 * r + r2 * (low + r2 * r2 * (middle + r2 * r2 * high)))
    # Adding 2⁵² leaves an integer in the lowest bits, from where it moves to the exponent's.
    bits = lax.bitcast_convert_type(k + (2.0**52 + 1022), np.int64) << 52
    value = series * lax.bitcast_convert_type(bits, np.float64)
    return jnp.where(x < _LOWEST, 0.0, jnp.where(x > _HIGHEST, np.inf, value))
