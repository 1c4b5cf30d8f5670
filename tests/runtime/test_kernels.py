"""Every operation that may join a kernel gives there what it gives outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxdescent as jd
from benchmarks.batches import fits as batch_fits
from jaxdescent.runtime import kernels
from jaxdescent.runtime.branching import when
from jaxdescent.runtime.loops import in_chunks
from jaxdescent.runtime.tangents import along_each_axis
from jaxdescent.runtime.tracing import trace
from jaxdescent.runtime.trees import in_one_pass

UNARY = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma
log log1p logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh
digamma erf_inv"""
identity = jax.custom_vjp(lambda x: x)
identity.defvjp(lambda x: (x, None), lambda _, pull: (pull,))


def everything(x):
    """For 12 numbers between 0 and 1."""
    k, grid, big = (9 * x).astype(np.int32), x.reshape(3, 4), x > 0.5
    bits = lax.bitcast_convert_type(x.astype(np.float32), np.uint32)
    return [
        jnp.stack([getattr(lax, name)(x) for name in UNARY.split()]),
        lax.acosh(1 + x)
        + lax.atan2(x, 1 - x)
        + x**x / x**3
        + lax.clamp(0.2 + 0 * x, x, 0.7 + 0 * x),
        jnp.stack([f(x) for f in (lax.cummax, lax.cummin, lax.cumprod, lax.cumsum)]),
        jnp.stack([x.argmax(), x.argmin(), big.any(), big.all(), jnp.isfinite(x).sum()]),
        jnp.stack([x.max(), x.min(), x.prod(), *in_one_pass(x, x * x)]),
        ((k % 3 == 1) | ~big) ^ ((k != 2) & (x <= 0.9) & (x >= 0.1) & (x < 1)),
        lax.shift_right_logical(bits, np.uint32(20)) << 1,
        jnp.unstack(grid)[2],
        jnp.concatenate(
            [x[k], x[::-1], jnp.pad(x, 1), jnp.tile(x, 2), jnp.split(x, 2)[1], [*grid][1]]
        ),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, (k[0],), (2,)), (k[1],)) + jnp.arange(12),
        jnp.einsum("ab,cb->ca", grid, grid).T + jnp.einsum("ab,ab->a", grid, grid)[None],
        lax.cond(big[0], lambda: jax.nn.relu(x), lambda: identity(jnp.minimum(x, 0.3).copy())),
        lax.scan(lambda total, one: (total + one, total), x[0], x)[1],
        lax.while_loop(lambda a: a[0] < 9, lambda a: 2 * lax.optimization_barrier(a), x),
        when(big[1], lambda: jax.grad(lambda x: jnp.sum(x * x))(x), x),
    ]


def in_a_kernel(function, *batch):
    mapped = jax.jit(jax.vmap(lambda *one: in_chunks(lambda: function(*one)))).lower(*batch)
    assert "xla_cpu_small_call" in mapped.as_text()
    return mapped.compile()(*batch)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_listed_operation(dtype):
    batch = np.random.default_rng(0).uniform(0.05, 0.95, (5, 12)).astype(dtype)
    calls = {"closed_call", "stage"}  # which only some versions of JAX make
    assert kernels.OPERATIONS - calls <= trace(everything, batch[0]).program.operations
    expected = jax.jit(jax.vmap(everything))(batch)
    for found, wanted in zip(in_a_kernel(everything, batch), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_largest_sums_and_products(dtype):
    def large(a):
        tall = a.reshape(-1, 2)
        return a.sum(), a.max(), a.min(0), a.sum(1), (a > 0.5).any(0), a @ a[0], tall.T @ tall

    batch = np.random.default_rng(0).uniform(size=(2, 128, 128)).astype(dtype)
    for found, wanted in zip(in_a_kernel(large, batch), large(batch[1]), strict=True):
        assert_allclose(found[1], wanted, rtol=1e-4)


def test_the_exponential_is_within_two_units_in_the_last_place():
    rng, edges = np.random.default_rng(0), [0, -707.9, 709.78, 709.79, 1e300, np.inf, np.nan]
    x = np.r_[rng.uniform(-707, 709, 5000), rng.normal(size=5000), edges, -np.inf, -800]
    with np.errstate(over="ignore"):
        assert_allclose(in_a_kernel(jnp.exp, x[None])[0], np.exp(x), rtol=2 * np.finfo(float).eps)


def test_arguments_that_the_compiler_finds_constant_or_unused():
    constant = jnp.arange(2000.0)

    def function(x, unused):
        return x * constant[7] + jnp.where(False, unused.sum(), 0) + jnp.zeros(0).sum()

    assert_allclose(in_a_kernel(function, np.ones(3), np.ones((3, 500))), 7)


def test_an_untested_version_tries_the_kernel_first(monkeypatch):
    monkeypatch.setattr(kernels, "_NEWEST_TESTED", (0, 0))
    assert_allclose(in_a_kernel(jnp.exp, np.zeros(3)), 1)


def test_a_kernel_and_lanes_give_the_same_fits(monkeypatch):
    fits = batch_fits.make(100)

    def solve():
        jax.clear_caches()
        return jax.vmap(lambda x, y: jd.least_squares(fits.residual, x, y))(fits.starts, fits.data)

    first = solve()
    monkeypatch.setattr(kernels, "OPERATIONS", frozenset())
    second = solve()
    assert first.success.all() and second.success.all()
    assert_allclose(first.x, second.x, rtol=1e-6)


def test_derivatives_along_each_axis_are_the_jacobian():
    t = np.linspace(0, 1, 7)

    def function(p):
        a, b, c, _, _ = 2 * p
        return jnp.where(t > 0.5, a * t, b) + jax.nn.softplus(c * t) * p[1:3].sum() - p[::-1][1]

    point = jnp.arange(1.0, 6)
    values, columns = along_each_axis(function, point)
    assert_allclose(values, function(point))
    assert_allclose(np.transpose(columns), jax.jacfwd(function)(point))
