"""The families of warps, as 3 × 3 matrices on coordinates that are centred on the template.

The families are nested, so each is the first few of these parameters: shift in x and in y,
rotation, scale, stretch, shear, and perspective in x and in y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdescent.image.convert import Pixels
from jaxdescent.runtime.inputs import array_module, as_array

Matrix = Float[Array, "3 3"]

PARAMETERS = {"translation": 2, "euclidean": 3, "similarity": 4, "affine": 6, "homography": 8}

GENERATORS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, -1, 0], [1, 0, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [-1, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, -1, 0]],
    ],
    float,
)


class Frame(NamedTuple):
    """Unit coordinates for a template: zero at its centre, and one at its further edges."""

    height: int
    width: int

    @property
    def radius(self) -> float:
        return max(self.height, self.width) / 2

    def to_pixels(self, level: int = 0, margin: float = 0) -> np.ndarray:
        """From unit coordinates to the pixels of a pyramid level, which has this margin."""
        scale, (x, y) = self.radius / 2**level, np.array(self[::-1]) / 2 ** (level + 1) - 0.5
        return np.array([[scale, 0, x + margin], [0, scale, y + margin], [0, 0, 1]])

    def from_pixels(self) -> np.ndarray:
        return np.linalg.inv(self.to_pixels())

    def grid(self, level: int, dtype: Any, margin: int = 0, xp: Any = jnp) -> tuple[Any, Any]:
        """The unit coordinates of a level's pixels: a row of x and a column of y."""
        (scale, _, x), (_, _, y) = self.to_pixels(level, margin)[:2].tolist()
        rows, columns = (xp.arange((side >> level) + 2 * margin, dtype=dtype) for side in self)
        return (columns[None, :] - x) * (1 / scale), (rows[:, None] - y) * (1 / scale)


def matrix_of(parameters: Float[Array, " n"]) -> Matrix:
    """The warp with these parameters, whose number names its family."""
    count, dtype = len(parameters), parameters.dtype
    if count == PARAMETERS["euclidean"]:
        angle = parameters[2:]
        parameters = jnp.concatenate([parameters[:2], jnp.sin(angle), jnp.cos(angle) - 1])
    generators = GENERATORS[: len(parameters)].astype(dtype)
    return jnp.tensordot(parameters, generators, 1) + np.eye(3, dtype=dtype)


def parameters_of(matrix: Matrix, count: int) -> Float[Array, " count"]:
    """The inverse of `matrix_of`, for the nearest warp in the family."""
    change = matrix / matrix[2, 2] - np.eye(3, dtype=matrix.dtype)
    duals = GENERATORS / np.sum(GENERATORS**2, axis=(1, 2), keepdims=True)
    parameters = jnp.tensordot(duals.astype(matrix.dtype), change, 2)
    if count == PARAMETERS["euclidean"]:
        parameters = parameters.at[2].set(jnp.arctan2(parameters[2], 1 + parameters[3]))
    return parameters[:count]


def descent_images(along_x: Pixels, along_y: Pixels, x: Pixels, y: Pixels, count: int) -> Pixels:
    """∇T·∂W/∂p at the identity, for the first `count` parameters, on a new first axis.

    The gradients have axes (channels, height, width), and (x, y) is a grid.
    """
    x, y = x[None], y[None]
    outwards = along_x * x + along_y * y
    images = [along_x, along_y, along_y * x - along_x * y, outwards]
    images += [along_x * x - along_y * y, along_x * y + along_y * x, outwards * x, outwards * y]
    return array_module(along_x).stack(images[:count])


def compose(first: Any, second: Any) -> Matrix:
    """The matrix product, with constants taking the width of the other factor."""
    dtype = (second if isinstance(first, np.ndarray) else first).dtype
    return jnp.asarray(first, dtype) @ jnp.asarray(second, dtype)


def invert(matrix: Matrix) -> Matrix:
    """The inverse by cofactors, which keeps the last row of an affine warp at (0, 0, 1)."""

    def shifted(rows: int, columns: int) -> Matrix:
        return tiled[rows : rows + 3, columns : columns + 3]

    tiled = jnp.tile(matrix.T, (2, 2))
    adjugate = shifted(1, 1) * shifted(2, 2) - shifted(1, 2) * shifted(2, 1)
    return adjugate / jnp.sum(adjugate[2] * matrix[:, 2])


def project(matrix: Matrix, x: Array, y: Array) -> tuple[Array, Array]:
    """Where the warp takes (x, y). A point beyond the horizon goes far outside any image."""
    u, v, depth = (matrix[i, 0] * x + (matrix[i, 1] * y + matrix[i, 2]) for i in range(3))
    depth = jnp.maximum(depth, 1e-9)
    return u / depth, v / depth


def as_matrix(matrix: Any, name: str) -> Pixels:
    """Check a user's warp, and complete it if it has two rows."""
    matrix = as_array(name, matrix, narrowed=False)
    xp = array_module(matrix)
    matrix = xp.asarray(matrix)
    if matrix.dtype.kind not in "fiu" or matrix.shape not in ((3, 3), (2, 3)):
        raise ValueError(
            f"{name} must be a 3 × 3 or 2 × 3 warp matrix of real numbers, not {matrix.dtype} of "
            f"shape {matrix.shape}; for several warps use jax.vmap"
        )
    if len(matrix) == 2:
        matrix = xp.vstack([matrix, np.array([[0, 0, 1]], matrix.dtype)])
    if xp is np and not is_invertible(matrix.tolist()):
        raise ValueError(
            f"{name} must be a finite, invertible warp, such as np.eye(3), not {matrix.tolist()}"
        )
    return matrix


def is_invertible(matrix: Any) -> Any:
    """Whether the determinant stands clear of the rounding in its terms. False if not finite."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    terms = [a * e * i, b * f * g, c * d * h, -c * e * g, -b * d * i, -a * f * h]
    return abs(sum(terms)) > 1e-6 * sum(abs(term) for term in terms)
