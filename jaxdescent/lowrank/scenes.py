"""Synthetic feature tracks (Chen, 2011, section 4.2.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdescent.core.checks import check_count, check_number
from jaxdescent.core.tracing import compiled

_CUBE, _IMAGE = 10.0, 256.0


class Scene(NamedTuple):
    """Column j is the track of point j. Rows 2f and 2f + 1 are its x and y in frame f.

    Attributes:
        matrix: The noisy tracks, with NaN where a point is not seen.
        mask: True where it is seen.
        truth: The whole tracks, without noise.
        basis: The first four left singular vectors of `truth`.
    """

    matrix: Float[Array, "rows points"]
    mask: Bool[Array, "rows points"]
    truth: Float[Array, "rows points"]
    basis: Float[Array, "rows 4"]


def structure_from_motion(
    key: PRNGKeyArray,
    *,
    points: int = 300,
    frames: int = 30,
    noise: float = 2.0,
    missing: float = 0.7,
) -> Scene:
    """Points in a cube of side 10, filmed from a circle around it (Chen, 2011, section 4.2.1).

    Coordinates are scaled to [0, 256]. Each point is seen in one run of consecutive frames, so
    the mask is a band. The paper leaves the camera open. This one is affine, so the tracks have
    rank four exactly and the circle's radius drops out; it goes round once, level with the cube.

    Args:
        key: Draws the points and the noise.
        points, frames: The matrix has shape (2·frames, points).
        noise: The standard deviation of each coordinate, in pixels.
        missing: The share of the frames in which a point is not seen.
    """
    check_count("points", points, 4)
    check_count("frames", frames, 2)
    check_number("noise", noise)
    check_number("missing", missing, 0, 1)
    return _scene(key, points, frames, 1.0 * noise, 1.0 * missing)


@compiled
def _scene(
    key: PRNGKeyArray,
    points: int,
    frames: int,
    noise: float,
    missing: float,
) -> Scene:
    place_key, noise_key = jax.random.split(key)
    x, y, z = _CUBE * (jax.random.uniform(place_key, (3, 1, points)) - 0.5)
    angles = 2 * jnp.pi * jnp.arange(frames)[:, None] / frames
    across = jnp.cos(angles) * x + jnp.sin(angles) * z
    pixels = jnp.stack([across, jnp.broadcast_to(y, across.shape)], axis=1)
    low, high = pixels.min(axis=(0, 2), keepdims=True), pixels.max(axis=(0, 2), keepdims=True)
    truth = (_IMAGE * (pixels - low) / (high - low)).reshape(2 * frames, points)

    length = jnp.maximum(jnp.round((1 - missing) * frames), 1)
    first = jnp.arange(points)[None] * (frames - length + 1) // points
    frame = jnp.arange(2 * frames)[:, None] // 2
    mask = (frame >= first) & (frame < first + length)
    noisy = truth + noise * jax.random.normal(noise_key, truth.shape)
    basis = jnp.linalg.svd(truth, full_matrices=False)[0][:, :4]
    return Scene(jnp.where(mask, noisy, jnp.nan), mask, truth, basis)
