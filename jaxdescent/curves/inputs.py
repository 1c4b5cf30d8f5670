"""From the arrays of a call to the fields of its members."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxdescent.curves.members import Field, Shape, broadcasts
from jaxdescent.curves.model import Traced
from jaxdescent.curves.parameters import Parameters
from jaxdescent.curves.plan import Member
from jaxdescent.runtime.checks import check_count
from jaxdescent.runtime.inputs import as_array, is_traced
from jaxdescent.runtime.narrowing import check_narrowing


def read_array(name: str, value: Any) -> Any:
    """An array of numbers. Masks and byte order are left to `Field`, which reads it in pieces."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return value if np.ma.isMaskedArray(value) else np.asarray(value)
    array = as_array(name, value, missing=True, narrowed=False)
    return array if is_traced(array) else np.asarray(array)


def split_shape(y: Any, ndim: int) -> tuple[Shape, Shape]:
    """The shapes of the batch and of one data set."""
    check_count("ndim", ndim, 1)
    if y.ndim < ndim:
        raise ValueError(f"y has shape {y.shape}, too few axes for a data set with ndim={ndim}")
    if not np.prod(y.shape[-ndim:]):
        raise ValueError(f"y has shape {y.shape}, so there are no points to fit")
    return y.shape[:-ndim], y.shape[-ndim:]


def read_mask(mask: Any, batch: Shape, shape: Shape) -> tuple[Any, Field | None]:
    """Which members are wanted, and which points count."""
    if mask is None:
        return np.True_, None
    mask = read_array("mask", mask)
    if not is_traced(mask):
        mask = np.ma.filled(mask, 0)
        if mask.dtype.kind != "b" and not ((mask == 0) | (mask == 1)).all():
            raise TypeError("mask must be boolean, True for what is fitted; such as labels > 0")
    if broadcasts(mask.shape, batch):
        return mask != 0, None
    if not broadcasts(mask.shape, batch + shape):
        raise ValueError(
            f"mask has shape {mask.shape}. It must broadcast to {batch} to choose members, or to "
            f"{batch + shape} to choose points"
        )
    return np.True_, Field("mask", mask, len(shape), batch, bool)


def as_fields(
    y: Any, sigma: Any, mask: Field | None, model: Traced, parameters: Parameters, batch: Shape
) -> Member:
    dtype, shape = model.dtype, y.shape[len(batch) :]
    is_complex = y.dtype.kind == "c"
    if is_complex != (model.closed.shapes.dtype.kind == "c"):
        raise TypeError(
            "y and the values of model must be both real or both complex; "
            "take .real or jnp.abs of the one that is complex"
        )

    def numbers(argument: str, given: dict, names: tuple, default: Any = None) -> list:
        values = [(name, given.get(name, default)) for name in names]
        return [
            None if value is None else Field(f"{argument}[{name!r}]", _host(value), 0, batch, dtype)
            for name, value in values
        ]

    width = np.result_type(dtype, np.complex64) if is_complex else dtype
    if dtype == np.float32 and isinstance(y, np.ndarray):
        check_narrowing("y", np.ma.getdata(y))
    return Member(
        Field("y", y, len(shape), batch, width),
        *_read_sigma(sigma, batch, shape, dtype, is_complex),
        mask=mask,
        x=model.fields,
        fixed=numbers("fixed", parameters.fixed, parameters.signature.names),
        guess=numbers("p0", parameters.guess, parameters.free),
        lower=numbers("bounds", parameters.lower, parameters.free, -np.inf),
        upper=numbers("bounds", parameters.upper, parameters.free, np.inf),
    )


def _host(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else np.asarray(value)


def _read_sigma(
    sigma: Any, batch: Shape, shape: Shape, dtype: np.dtype, is_complex: bool
) -> tuple[Field | None, Field | None]:
    """The deviations of the points, or their covariance matrix."""
    if sigma is None:
        return None, None
    if sigma.dtype.kind == "c":
        raise TypeError("sigma must be real; it holds for the real and imaginary parts alike")
    square = len(shape) == 1 and sigma.shape[-2:] == shape * 2 and not is_complex
    if broadcasts(sigma.shape, batch + shape):
        field = Field("sigma", sigma, len(shape), batch, dtype)
        if not field.varies and not is_traced(sigma) and (field.rows(0) <= 0).any():
            raise ValueError(
                "sigma must be positive. Make it NaN to leave a point out; "
                'for counts, pass noise="poisson" in its place'
            )
        return field, None
    if not square:
        raise ValueError(
            f"sigma has shape {sigma.shape}, which does not broadcast to that of y, "
            f"{batch + shape}. For one value for each member, add an axis: sigma[..., None]"
        )
    field = Field("sigma", sigma, 2, batch, dtype)
    if not field.varies and not is_traced(sigma):
        matrix = field.rows(0)
        lopsided = np.abs(matrix - matrix.T).max() > 1e-5 * np.abs(matrix).max()
        try:
            np.linalg.cholesky(-matrix if lopsided else matrix)
        except np.linalg.LinAlgError:
            raise ValueError(
                "a square sigma is a covariance matrix, and must be symmetric and positive definite"
            ) from None
    return None, field


def with_members_masked(fields: Member, wanted: Any) -> Member:
    """`fields` with a mask of members as one of points, for a call that cannot skip any."""
    if wanted is np.True_:
        return fields
    y: Field = fields.y
    mask = jnp.reshape(wanted, np.shape(wanted) + (1,) * len(y.shape))
    return fields._replace(mask=Field("mask", mask, len(y.shape), y.batch, bool))
