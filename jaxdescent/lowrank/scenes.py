"""Synthetic feature tracks (Chen, 2011, section 4.2.1)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdescent.runtime.checks import check_count, check_number
from jaxdescent.runtime.compiling import compiled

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
    elevation: float = 0.0,
    closed: bool = False,
) -> Scene:
    """Points in a cube of side 10, filmed from a circle around it (Chen, 2011, section 4.2.1).

    Coordinates are scaled to [0, 256]. Each point is seen in one run of consecutive frames, so
    the mask is a band. The paper leaves the camera open. This one is affine, so the tracks have
    rank four exactly and the circle's radius drops out; it goes round once.

    Args:
        key: Draws the points and the noise.
        points, frames: The matrix has shape (2·frames, points).
        noise: The standard deviation of each coordinate, in pixels.
        missing: The share of the frames in which a point is not seen.
        elevation: How many degrees the camera looks down on the cube. From a level one, depth
            shows in x alone, which makes the problem harder.
        closed: Whether tracks run on from the last frame into the first, which makes it easier.
    """
    check_count("points", points, 4)
    check_count("frames", frames, 2)
    check_number("noise", noise)
    check_number("missing", missing, 0, 1)
    check_number("elevation", elevation, -90, 90, "()")
    return _scene(key, points, frames, 1.0 * noise, 1.0 * missing, 1.0 * elevation, bool(closed))


@compiled
def _scene(
    key: PRNGKeyArray,
    points: int,
    frames: int,
    noise: float,
    missing: float,
    elevation: float,
    closed: bool,
) -> Scene:
    place_key, noise_key = jax.random.split(key)
    x, y, z = _CUBE * (jax.random.uniform(place_key, (3, 1, points)) - 0.5)
    angles = 2 * jnp.pi * jnp.arange(frames)[:, None] / frames
    across = jnp.cos(angles) * x + jnp.sin(angles) * z
    depth, tilt = jnp.cos(angles) * z - jnp.sin(angles) * x, jnp.radians(elevation)
    pixels = jnp.stack([across, jnp.cos(tilt) * y + jnp.sin(tilt) * depth], axis=1)
    low, high = pixels.min(axis=(0, 2), keepdims=True), pixels.max(axis=(0, 2), keepdims=True)
    truth = (_IMAGE * (pixels - low) / (high - low)).reshape(2 * frames, points)

    length = jnp.maximum(jnp.round((1 - missing) * frames), 1)
    first = jnp.arange(points)[None] * (frames if closed else frames - length + 1) // points
    mask = (jnp.arange(2 * frames)[:, None] // 2 - first) % frames < length
    noisy = truth + noise * jax.random.normal(noise_key, truth.shape)
    basis = jnp.linalg.svd(truth, full_matrices=False)[0][:, :4]
    return Scene(jnp.where(mask, noisy, jnp.nan), mask, truth, basis)
