"""`curve_fit`."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from jaxdescent.core.methods.levenberg_marquardt import LevenbergMarquardt
from jaxdescent.core.methods.method import Method, check_method
from jaxdescent.core.problems.losses import Loss, read_loss
from jaxdescent.curves.inputs import (
    read_array,
    read_mask,
    split_shape,
)
from jaxdescent.curves.job import Job
from jaxdescent.curves.model import Model, trace_model
from jaxdescent.curves.parameters import check_values, read_parameters
from jaxdescent.curves.plan import Plan
from jaxdescent.curves.result import CurveFit
from jaxdescent.curves.scipy_options import accepts_scipy_options
from jaxdescent.curves.shared import fit_shared
from jaxdescent.curves.widths import at_width, is_staged
from jaxdescent.runtime.batch import Progress
from jaxdescent.runtime.checks import check_choice, check_count, check_function, check_number
from jaxdescent.runtime.inputs import is_traced

_DEFAULT = LevenbergMarquardt()


@accepts_scipy_options
def curve_fit(
    model: Callable,
    x: Any,
    y: Any,
    p0: Any = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    fixed: Any = None,
    shared: Any = (),
    noise: Literal["gaussian", "poisson"] = "gaussian",
    loss: Loss | None = None,
    mask: Any = None,
    ndim: int = 1,
    search: bool | int | None = None,
    method: Method = _DEFAULT,
    progress: Progress = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> CurveFit:
    """Fit `model(x, a, b, ...)` to one data set, or to each member of a list, image or volume.

    `x`, `sigma`, and the values in `p0`, `bounds` and `fixed` broadcast, so each may differ by
    member. A member that cannot be fitted gets a status, and raises nothing. SciPy's keywords,
    such as `maxfev` and `method="trf"`, are understood.

    Args:
        model: Written with `jax.numpy`, for one data set. Its signature names the parameters.
        x: An array, a tuple or dict of them, or a DataFrame. The last `ndim` axes of an array
            belong to a data set, and those before them to the members.
        y: The last `ndim` axes are one data set. NaN and masked points are left out.
        p0: A guess: one for each parameter, or a dict that names some.
        sigma: The standard deviation of each point, or the covariance matrix of a data set.
        absolute_sigma: Take `sigma` as it is. Otherwise the errors are scaled by the reduced χ².
        bounds: `(lower, upper)`, each given as `p0` is or as one number for all; or a dict of
            `(lower, upper)` by name. None is an open side.
        fixed: A dict of parameters to hold and their values, or names to hold at `p0`.
        shared: Names of parameters that have one value for all members: global analysis.
        noise: `"poisson"` maximises the likelihood of counts.
        loss: A robust loss, whose scale is in units of `sigma`.
        mask: True for the members to fit; or, shaped like `y`, for the points that count.
        ndim: How many axes one data set has.
        search: Whether to look for the best minimum within the bounds, or from how many starts.
            By default there is a search if there are bounds, for the parameters with no guess.
        method, tol, max_steps: As for `least_squares`.
        progress: True, False or a function `(done, total)`. By default a long job shows a bar.

    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> t = np.linspace(0, 1, 20)
    >>> y = 3 * np.exp(-np.outer([0.5, 8], t))
    >>> fit = jd.curve_fit(decay, t, y, bounds={"rate": (0, 100)})
    >>> fit.params["rate"].round(4).tolist(), fit.success.tolist()
    ([0.5, 8.0], [True, True])
    """
    check_function("model", model, "(x, a, b, ...)", optional=False)
    _check_options(noise, sigma, method, search, tol, max_steps)
    parameters = read_parameters(model, p0, bounds, fixed, shared)
    y, sigma = read_array("y", y), None if sigma is None else read_array("sigma", sigma)
    batch, shape = split_shape(y, ndim)
    wanted, points = read_mask(mask, batch, shape)
    if noise == "poisson" and y.dtype.kind == "c":
        raise TypeError('noise="poisson" is for counts, but y is complex')

    staged = is_staged(x, y, sigma, mask, parameters[1:5], loss, method, tol)
    function = Model(model, parameters.signature, ndim if batch else None)
    traced = trace_model(function, x, batch, y, staged, shape)
    if is_traced(traced.closed) and not staged:  # it closes over what is being differentiated
        staged, traced = True, trace_model(function, x, batch, y, True, shape)
    options = Plan(
        traced.closed,
        method,
        read_loss(loss),
        float(tol) if isinstance(tol, int) else tol,
        None if max_steps is None else int(max_steps),
        poisson=noise == "poisson",
        absolute=bool(absolute_sigma) or noise == "poisson",
    )
    report = progress if callable(progress) else None
    job = Job(traced, y, sigma, wanted, points, batch, options, search, staged, report)
    with at_width(traced.dtype):
        fields = job.fields(parameters)
        check_values(parameters, wanted)
        if parameters.shared and batch:
            estimate = fit_shared(job, parameters)
        else:
            parameters = parameters._replace(shared=())
            estimate = job.fit_each(parameters, job.members())
    estimate = jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), estimate)
    return CurveFit.of(estimate, traced, fields, parameters, options)


def _check_options(
    noise: str, sigma: Any, method: Any, search: Any, tol: Any, max_steps: Any
) -> None:
    check_choice("noise", noise, ("gaussian", "poisson"))
    if noise == "poisson" and sigma is not None:
        raise ValueError('noise="poisson" sets the variance itself; leave sigma out')
    check_method(method)
    if search is not None and not isinstance(search, bool | np.bool_):
        check_count("search", search, 1)
    if tol is not None:
        check_number("tol", tol, 0, 1)
    if max_steps is not None:
        check_count("max_steps", max_steps)
