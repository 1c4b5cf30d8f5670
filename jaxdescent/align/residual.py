"""Alignment as a plain residual, for any method of `jd.least_squares`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.align import warps
from jaxdescent.align.preparation import read_template
from jaxdescent.align.scene import as_scene
from jaxdescent.align.warps import PARAMETERS, Frame, Matrix, compose
from jaxdescent.image.convert import as_picture, white_level
from jaxdescent.image.cubic import cubic
from jaxdescent.runtime import checks
from jaxdescent.runtime.inputs import float_width


class Residual(eqx.Module):
    """r(p, image) = I(W(x; p)) − T(x), sampled by cubic splines so that it has second derivatives.

    The parameters p are the first few of: shift in x and in y, rotation, scale, stretch, shear,
    and perspective in x and in y. Each is in pixels of motion at the template's edge, and zero
    is the identity. Beyond the image's border its edge is repeated.

    Args:
        template, warp, mask: As for `prepare`.
        stride: Use every so many rows and columns, which makes a cascade cheaper to fit.

    >>> y, x = np.mgrid[:40, :40]
    >>> image = np.sin(x / 5) * np.cos(y / 7)
    >>> residual = jd.align.Residual(image[3:33, 2:32], warp="translation")
    >>> jd.least_squares(residual, jnp.ones(2), image).x.round(2).tolist()
    [2.0, 3.0]
    """

    warp: str = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    _template: Float[Array, "channels height width"]
    _weights: Float[Array, "height width"]

    def __init__(
        self, template: Any, *, warp: str = "affine", mask: Any = None, stride: int = 1
    ) -> None:
        checks.check_choice("warp", warp, PARAMETERS)
        checks.check_count("stride", stride, 1)
        self.warp, self.stride = warp, int(stride)
        self._template, self._weights = map(jnp.asarray, read_template(template, mask))

    def __call__(self, parameters: Float[Array, " n"], image: Any) -> Float[Array, " pixels"]:
        matrix, stride, channels = self._on_unit_grid(parameters), self.stride, len(self._template)
        if channels > as_picture(image).shape[2]:
            raise ValueError("image is grey and the template is in colour; give a grey template")
        x, y = self._frame.grid(0, matrix.dtype)
        place = warps.project(matrix, x[:, ::stride], y[::stride])
        # Converting the samples, not the image, keeps the cost apart from the image's size.
        pixels = jnp.asarray(as_picture(image))
        samples = [cubic(pixels[:, :, channel], *place) for channel in range(pixels.shape[2])]
        values = as_scene(jnp.stack(samples, 2) / white_level(pixels.dtype), channels, matrix.dtype)
        template, weights = (
            a[..., ::stride, ::stride].astype(matrix.dtype) for a in (self._template, self._weights)
        )
        return (jnp.sqrt(weights)[None] * (values - template)).ravel()

    def matrix(self, parameters: Float[Array, " n"]) -> Matrix:
        """The 3 × 3 warp that these parameters stand for."""
        matrix = compose(self._on_unit_grid(parameters), self._frame.from_pixels())
        return matrix / matrix[2, 2]

    def parameters(self, matrix: Any) -> Float[Array, " n"]:
        """The parameters of a 3 × 3 or 2 × 3 warp, or of the nearest one in the family."""
        frame, matrix = self._frame, warps.as_matrix(matrix, "matrix")
        matrix = jnp.asarray(matrix, float_width(matrix, self._template))
        unit = compose(frame.from_pixels(), compose(matrix, frame.to_pixels()))
        return frame.radius * warps.parameters_of(unit, PARAMETERS[self.warp])

    @property
    def _frame(self) -> Frame:
        return Frame(*self._weights.shape)

    def _on_unit_grid(self, parameters: Float[Array, " n"]) -> Matrix:
        if np.shape(parameters) != (count := PARAMETERS[self.warp],):
            raise ValueError(
                f"parameters must have shape ({count},) for a {self.warp} warp, not "
                f"{np.shape(parameters)}; convert a matrix with .parameters(matrix)"
            )
        motion = jnp.asarray(parameters) / self._frame.radius
        return compose(self._frame.to_pixels(), warps.matrix_of(motion))
