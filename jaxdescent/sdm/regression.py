"""Ridge regression from sums that are gathered a chunk at a time."""

import itertools
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from jaxdescent.core.linear.dense import nonzero, reciprocal
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.sharding import collect, round_up, spread

Square = Float[Array, "features features"]
Cross = Float[Array, "features outputs"]

_BAND_ROWS, _MOST_BANDS = 512, 8


class Moments(eqx.Module):
    """Means, and sums of products about them, which keeps float32 safe from large offsets."""

    count: Float[Array, ""]
    observed: Float[Array, " outputs"]  # how many targets were not NaN
    feature_mean: Float[Array, " features"]
    target_mean: Float[Array, " outputs"]
    # Bands of rows from the diagonal rightwards: the Gram matrix is symmetric, and costs most.
    bands: tuple[Float[Array, "rows columns"], ...]
    cross: Cross

    @classmethod
    def zeros(cls, features: int, outputs: int, dtype: jnp.dtype) -> "Moments":
        bands = [(stop - start, features - start) for start, stop in _band_edges(features)]
        vectors = [jnp.zeros(shape, dtype) for shape in ((), outputs, features, outputs)]
        products = tuple(jnp.zeros(shape, dtype) for shape in bands)
        return cls(*vectors, bands=products, cross=jnp.zeros((features, outputs), dtype))

    def gram(self, centred: bool) -> Square:
        # Built block by block: XLA can take minutes to compile a transpose inside a select.
        edges, rows = _band_edges(len(self.feature_mean)), []
        for k, (start, stop) in enumerate(edges):
            above = zip(self.bands[:k], edges[:k], strict=True)
            left = [band[:, start - first : stop - first].T for band, (first, _) in above]
            rows.append(jnp.hstack([*left, self.bands[k]]))
        gram = jnp.vstack(rows)
        mean = self.feature_mean
        return gram if centred else gram + self.count * jnp.outer(mean, mean)


def _band_edges(features: int) -> list[tuple[int, int]]:
    bands = max(1, min(_MOST_BANDS, features // _BAND_ROWS))
    return list(itertools.pairwise(features * k // bands for k in range(bands + 1)))


@partial(jax.jit, donate_argnums=0)
def accumulate(
    moments: Moments,
    features: Float[Array, "rows features"],
    targets: Float[Array, "rows outputs"],
    weights: Float[Array, " rows"] | None = None,
) -> Moments:
    """`moments`, which is used up, with these rows added.

    Rows may be spread over a mesh. A row of weight zero may hold anything. A NaN target is
    missing: it counts as zero here, and `regress` scales its column up to make good.
    """
    dtype = moments.count.dtype
    weights = (jnp.ones(len(features)) if weights is None else weights).astype(dtype)[:, None]
    known = (weights > 0) & ~jnp.isnan(targets)
    features = jnp.where(weights > 0, features, 0).astype(dtype)
    targets = jnp.where(known, targets, 0).astype(dtype)
    count = weights.sum()
    means = [(weights * rows).sum(axis=0) / nonzero(count) for rows in (features, targets)]
    features = jnp.sqrt(weights) * (features - means[0][None])
    targets = jnp.sqrt(weights) * (targets - means[1][None])

    product = partial(jnp.matmul, precision="highest")
    edges = _band_edges(features.shape[1])
    columns = features.T
    bands = tuple(product(columns[start:stop], columns[start:].T) for start, stop in edges)
    observed = jnp.where(known, weights, 0).sum(axis=0)
    chunk = Moments(count, observed, means[0], means[1], bands, product(columns, targets))
    return merge(moments, chunk)


@jax.jit
def merge(a: Moments, b: Moments) -> Moments:
    """The moments of two sets of rows together (Chan, Golub and LeVeque, 1979)."""
    share = b.count / nonzero(a.count + b.count)
    feature_gap, target_gap = b.feature_mean - a.feature_mean, b.target_mean - a.target_mean
    weighted = a.count * share * feature_gap
    edges = _band_edges(len(feature_gap))
    return Moments(
        a.count + b.count,
        a.observed + b.observed,
        a.feature_mean + share * feature_gap,
        a.target_mean + share * target_gap,
        tuple(
            mine + theirs + jnp.outer(weighted[start:stop], feature_gap[start:])
            for mine, theirs, (start, stop) in zip(a.bands, b.bands, edges, strict=True)
        ),
        a.cross + b.cross + jnp.outer(weighted, target_gap),
    )


class Sums:
    """The regression sums of rows that arrive in any number, gathered in blocks of one size."""

    def __init__(self, features: int, outputs: int, mesh: Mesh | None, block: int = 1024) -> None:
        self.mesh, self.filled = mesh, 0
        self.widths, self.block = (features, outputs), round_up(block, mesh)
        self.moments = jax.tree.map(np.asarray, Moments.zeros(features, outputs, jnp.float32))
        self._new_block()

    def add(
        self, features: np.ndarray, targets: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        parts = features, targets, np.ones(len(features)) if weights is None else weights
        while taken := min(len(parts[0]), self.block - self.filled):
            for block, part in zip(self.rows, parts, strict=True):
                block[self.filled : self.filled + taken] = part[:taken]
            parts = tuple(part[taken:] for part in parts)
            self.filled += taken
            if self.filled == self.block:
                self._flush()

    def total(self) -> Moments:
        if self.filled:
            self._flush()
        return collect(self.moments, self.mesh) if self.mesh else self.moments

    def _flush(self) -> None:
        rows = spread(self.rows, self.mesh)
        # Waiting keeps blocks from queueing up in memory.
        self.moments = jax.block_until_ready(accumulate(self.moments, *rows))
        self._new_block()

    def _new_block(self) -> None:
        shapes = [*((self.block, width) for width in self.widths), self.block]
        self.rows = tuple(np.zeros(shape, np.float32) for shape in shapes)
        self.filled = 0


def regress(
    moments: Moments, ridge: float, bias: bool, pca: float | None = None
) -> tuple[Float[Array, "outputs features"], Float[Array, " outputs"]]:
    """The descent map R and offset b for which target ≈ b − R·features.

    Args:
        ridge: The penalty on R, in units of the mean diagonal of the Gram matrix.
        bias: Whether b is fitted, without a penalty, or is zero.
        pca: The share of the features' energy whose principal directions R may use.
    """
    if pca is None:
        slopes, safe = _by_cholesky(moments, float(ridge), bias)
        if not safe:
            slopes = _by_eigenvalues(moments, float(ridge), bias, None)
    else:
        slopes = _by_eigenvalues(moments, float(ridge), bias, float(pca))
    return _as_descent_map(moments, slopes, bias)


def reduce_rank(
    moments: Moments, descent_map: Float[Array, "outputs features"], offset: Array, rank: int
) -> tuple[Float[np.ndarray, "outputs rank"], Float[np.ndarray, "rank features"], np.ndarray]:
    """The factors of the best map of this rank (Izenman, 1975), and its offset."""
    weights = np.asarray(descent_map)
    explained = -weights @ np.asarray(moments.cross)
    modes = np.linalg.eigh(explained + explained.T)[1][:, ::-1][:, :rank].copy()
    kept = modes.T @ weights
    # What the dropped modes did on average goes into the offset.
    dropped = (weights - modes @ kept) @ np.asarray(moments.feature_mean)
    return modes, kept, np.asarray(offset) - dropped


def _normal_equations(moments: Moments, ridge: float, bias: bool) -> tuple[Square, Cross, Array]:
    gram, cross = moments.gram(centred=bias), moments.cross
    if not bias:
        cross += moments.count * jnp.outer(moments.feature_mean, moments.target_mean)
    return gram, cross, ridge * jnp.trace(gram) / len(gram)


@compiled
def _by_cholesky(moments: Moments, ridge: float, bias: bool) -> tuple[Cross, Bool[Array, ""]]:
    gram, cross, penalty = _normal_equations(moments, ridge, bias)
    gram += penalty * jnp.eye(len(gram), dtype=gram.dtype)
    factor = lax.linalg.cholesky(gram, symmetrize_input=False)
    pivot = jnp.min(jnp.diagonal(factor) ** 2 / jnp.diagonal(gram))
    return jsl.cho_solve((factor, True), cross), pivot > 1e3 * jnp.finfo(gram.dtype).eps


@compiled
def _by_eigenvalues(moments: Moments, ridge: float, bias: bool, pca: float | None) -> Cross:
    gram, cross, penalty = _normal_equations(moments, ridge, bias)
    gram += penalty * jnp.eye(len(gram), dtype=gram.dtype)
    # Energy is measured in the features' own units; rank is better judged without them.
    lengths = nonzero(jnp.sqrt(jnp.diagonal(gram))) if pca is None else jnp.ones_like(gram[0])
    values, vectors = jnp.linalg.eigh(gram / jnp.outer(lengths, lengths))
    kept = values > 8 * jnp.finfo(gram.dtype).eps * values[-1]
    if pca is not None:
        energy = jnp.maximum(values - penalty, 0)
        kept &= jnp.cumsum(energy) > (1 - pca) * energy.sum()
    directions = vectors / lengths[:, None]
    return directions @ (reciprocal(jnp.where(kept, values, 0))[:, None] * (directions.T @ cross))


@compiled
def _as_descent_map(moments: Moments, slopes: Cross, bias: bool) -> tuple[Array, Array]:
    boost = moments.count * reciprocal(moments.observed)
    offset = boost * (moments.target_mean - moments.feature_mean @ slopes)
    return -boost[:, None] * slopes.T, offset if bias else jnp.zeros_like(offset)
