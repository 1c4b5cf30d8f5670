"""Other ways to factorise. Each takes a start and gives the final RMS over the observed entries."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import scipy.optimize
import scipy.sparse


def _rms(errors, mask):
    return jnp.sqrt(jnp.sum(errors**2) / mask.sum())


def _best_factor(other, values, mask):
    outer = (other[:, :, None] * other[:, None]).reshape(len(other), -1)
    grams = (mask.T @ outer).reshape(-1, other.shape[1], other.shape[1])
    return jnp.linalg.solve(grams, (values.T @ other)[..., None])[..., 0]


@jax.jit
def alternation(left, values, mask, sweeps=5000):
    """Alternating least squares, until a sweep gains less than one part in 10¹⁰."""

    def sweep(carry):
        count, left, rms, _ = carry
        right = jnp.linalg.qr(_best_factor(left, values, mask))[0]
        left = _best_factor(right, values.T, mask.T)
        return count + 1, left, _rms(mask * (values - left @ right.T), mask), rms

    def gaining(carry):
        return (carry[0] < sweeps) & (carry[2] < carry[3] * (1 - 1e-10))

    return jax.lax.while_loop(gaining, sweep, (0, left, 1e300, jnp.inf))[2]


@jax.jit
def dense_assembly(left, values, mask):
    """Kaufman's variable projection under the same damping, on the whole masked matrix."""
    m, rank = left.shape

    def expand(left):
        q, r = jnp.linalg.qr(mask.T[:, :, None] * left[None])
        along = jnp.einsum("jia,ij->ja", q, values)
        right = jsl.solve_triangular(r, along[..., None])[..., 0]
        return q, right, values - jnp.einsum("jia,ja->ij", q, along)

    def advance(carry):
        count, left, damping, _ = carry
        q, right, errors = expand(left)
        z = jnp.einsum("jic,ja->iajc", q, right).reshape(m * rank, -1)
        own = jnp.einsum("ij,ja,jb->iab", mask, right, right)
        gauge = jnp.kron(left @ left.T, jnp.eye(rank)) * jnp.mean(right**2) * len(right)
        own = own[:, :, None] * jnp.eye(m)[:, None, :, None]
        hessian = own.reshape(m * rank, -1) - z @ z.T + gauge + damping * jnp.eye(m * rank)
        step = jsl.cho_solve(jsl.cho_factor(hessian), (errors @ right).ravel())
        trial = jnp.linalg.qr(left + step.reshape(m, rank))[0]
        gain = 1 - jnp.sum(expand(trial)[2] ** 2) / jnp.sum(errors**2)
        left, damping = jnp.where(gain > 0, trial, left), damping * jnp.where(gain > 0, 0.1, 10)
        return count + 1, left, damping, jnp.abs(gain) < 1e-10

    start = (0, jnp.linalg.qr(left)[0], 5e-4 * jnp.sum(values**2) / mask.sum(), False)
    left = jax.lax.while_loop(lambda carry: (carry[0] < 1000) & ~carry[3], advance, start)[1]
    return _rms(expand(left)[2], mask)


def scipy_joint(left, values, mask, evaluations=100):
    """`scipy.optimize.least_squares` on both factors, with their sparse Jacobian written out."""
    right = np.asarray(_best_factor(left, values, mask))
    (m, rank), (rows, columns) = left.shape, np.nonzero(mask)
    observed = values[rows, columns]
    places = (np.stack([rows, m + columns], axis=1)[..., None] * rank + np.arange(rank)).ravel()
    starts = 2 * rank * np.arange(len(rows) + 1)

    def errors(x):
        factors = x.reshape(-1, rank)
        return np.sum(factors[rows] * factors[m + columns], axis=1) - observed

    def jacobian(x):
        factors = x.reshape(-1, rank)
        entries = np.hstack([factors[m + columns], factors[rows]]).ravel()
        return scipy.sparse.csr_array((entries, places, starts), shape=(len(rows), len(x)))

    start = np.vstack([left, right]).ravel()
    fit = scipy.optimize.least_squares(errors, start, jacobian, x_scale="jac", max_nfev=evaluations)
    return np.sqrt(2 * fit.cost / len(rows))
