"""Following a template through the frames of a video."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdescent.align.aligner import Aligner, Alignment
from jaxdescent.align.warps import as_matrix
from jaxdescent.image.convert import as_picture
from jaxdescent.runtime.inputs import float_width, is_traced


def track(aligner: Aligner, frames: Iterable[Any], initial: Any = None) -> Alignment:
    """Align each frame from the last one that succeeded, so a lost template can be found again.

    Args:
        frames: Any iterable of images, which is read one at a time, or an array of them.
        initial: The start for the first frame; by default the identity.

    Returns:
        An `Alignment` whose fields have a first axis over the frames.
    """
    if not isinstance(aligner, Aligner):
        raise TypeError(f"aligner must come from prepare or learn, not be {type(aligner).__name__}")
    if (
        isinstance(frames, str)
        or not isinstance(frames, Iterable)
        or getattr(frames, "ndim", 3) < 3
    ):
        raise TypeError("frames must be a sequence of images; read a file with jaxdescent.io first")
    start = np.eye(3) if initial is None else as_matrix(initial, "initial")

    def follow(start: Array, frame: Array) -> tuple[Array, Alignment]:
        result = aligner(frame, start)
        return jnp.where(result.success, result.matrix, start), result

    if is_traced(
        (aligner, start, frames if isinstance(frames, jax.Array | list | tuple) else None)
    ):
        if isinstance(frames, jax.Array):
            stack = frames
        else:
            stack = jnp.stack([as_picture(frame, "each frame") for frame in frames])
        start = jnp.asarray(start, float_width(stack, aligner._finest.template))
        return jax.lax.scan(follow, start, stack)[1]

    results, start = [], np.asarray(start, float)
    for frame in np.asarray(frames) if isinstance(frames, jax.Array) else frames:
        results.append(jax.device_get(aligner(frame, start)))
        start = results[-1].matrix.astype(float) if results[-1].success else start
    if not results:
        raise ValueError("frames is empty")
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *results))
