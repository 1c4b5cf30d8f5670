"""The pose of a cube from one fixed start (Xiong and De la Torre, 2015, section 4.2)."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent import sdm
from jaxdescent.pose.rotations import from_angles
from jaxdescent.runtime.checks import check_count
from jaxdescent.study.experiment import Experiment, classical_and

# Lengths are in metres, so that they weigh about as much as radians in the distance to a solution.
_CUBE = np.array(list(itertools.product((-0.1, 0.1), repeat=3)))
_START = np.array([0, 0, 0, 0, 0, 2.0])
_RANGE = np.array([*np.radians([60, 60, 60]), 0.4, 0.4, 0.4])
_NOISE = 2 / 1000  # two pixels, at a focal length of 1000
_TRAINING_POSES, _STAGES = 20_000, 10
# Noise alone leaves the best fit about 0.03 from the true pose; another minimum is over 1 away.
_TOLERANCE = 0.15


def camera_pose(count: int = 1000, seed: int = 0) -> Experiment:
    """Find three angles and a translation from the eight noisy corners of a 200 mm cube.

    The cube is turned by up to 60° about each axis, and moved by up to 400 mm along each from
    2 m ahead, which is where every method starts. The cascades are trained on other such poses.
    """
    check_count("count", count, 1)
    training_rng, test_rng = np.random.default_rng(seed).spawn(2)
    training = _views(training_rng, _TRAINING_POSES)
    starts, solutions, seen = _views(test_rng, count)
    octants = sdm.ParameterSigns([0, 1, 2])
    cascades = {
        "SDM": sdm.fit(cube_residual, *training, stages=_STAGES),
        "Global SDM": sdm.fit(cube_residual, *training, stages=_STAGES, partition=octants),
    }
    title = "Pose of a cube, from one fixed start"
    return Experiment(
        title, cube_residual, starts, seen, solutions, classical_and(**cascades), _TOLERANCE
    )


def cube_residual(x: Float[Array, "6"], seen: Float[Array, "2 8"]) -> Float[Array, "2 8"]:
    """The paper's residual: x is three angles and a translation, and the focal length is one."""
    placed = from_angles(x[:3]) @ jnp.asarray(_CUBE.T, x.dtype) + x[3:, None]
    return placed[:2] / placed[2:] - seen


def _views(rng: np.random.Generator, count: int) -> tuple[Array, Array, Array]:
    """Starts, true poses, and the corners as seen."""
    poses = jnp.asarray(_START + _RANGE * rng.uniform(-1, 1, (count, 6)))
    seen = jax.jit(jax.vmap(cube_residual))(poses, rng.normal(0, _NOISE, (count, 2, 8)))
    return jnp.asarray(np.tile(_START, (count, 1))), poses, seen
