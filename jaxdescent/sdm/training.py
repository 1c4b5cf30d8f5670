"""Fitting a cascade, stage by stage."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxdescent.core.problems.formulation import Function
from jaxdescent.runtime import checks
from jaxdescent.runtime.inputs import as_parameters, float_width
from jaxdescent.runtime.members import AUTO, count_members
from jaxdescent.sdm.cascade import Cascade
from jaxdescent.sdm.partitions import Partition
from jaxdescent.sdm.progression import Maps, Progression, maps_of
from jaxdescent.sdm.regression import merge, regress
from jaxdescent.sdm.samples import Samples, read_sets


def fit(
    residual: Function,
    starts: PyTree,
    solutions: PyTree,
    args: PyTree = None,
    *,
    stages: int = 5,
    ridge: float = 1e-8,
    bias: bool = False,
    partition: Partition | None = None,
    select: Literal["cost", "hint"] = "cost",
    pca: float | None = None,
    validation: tuple[PyTree, PyTree, PyTree] | None = None,
    in_axes: PyTree = AUTO,
    retract: Function | None = None,
    difference: Function | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: Callable[[Cascade], object] | None = None,
    resume: Cascade | None = None,
) -> Cascade:
    """Learn a cascade from solved problems, without differentiating the residual.

    Each stage minimises Σ ‖x* − x − (b − R·r(x))‖² + λ‖R‖² over the samples, and then moves them
    by its step (Xiong and De la Torre, 2013, equations 9 to 11).

    Args:
        residual: `residual(x, args)`, as for `jd.least_squares`.
        starts: One for each solution, or several along a second axis (see `sample_starts`).
        solutions: A pytree whose leaves have a first axis over the problems. NaN is unknown.
        args: The problems' data. An array whose first axis has their number is split among them.
        stages: How many steps the cascade takes.
        ridge: λ, as a share of the mean diagonal of the residuals' Gram matrix.
        bias: Whether to fit b. Do so if the residual is a plain feature, whose target is unknown.
        partition: Makes it Global SDM, with maps for each region. A region with too few samples
            gets the map that is fitted to all of them.
        select: How a solve will choose its region: by running all and keeping the lowest
            `"cost"`, or anew at each stage from a `"hint"` (see `Cascade.with_hint`).
        pca: Regress on the principal components that hold this share of the energy.
        validation: `(starts, solutions, args)` that are only measured.
        in_axes: Says which parts of `args` are split (0) or shared (None), as in `jax.vmap`.
        retract: `retract(x, step)`, on a manifold. Pass the same one to `jd.least_squares`.
        difference: Its inverse: `difference(y, x)` is the step from x to y.
        chunk_size: How many samples' residuals are in memory at once.
        mesh: Devices that share the samples of each chunk.
        progress: Called after each stage with the cascade so far, which can be saved.
        resume: Such a cascade, from the same data. Its stages are kept, and the rest are fitted.

    >>> roots = jnp.linspace(1, 2, 50)
    >>> def residual(x, square):
    ...     return x**2 - square
    >>> cascade = jd.sdm.fit(residual, jnp.ones(50), roots, roots**2)
    >>> jd.least_squares(residual, 1.0, 2.25, method=cascade).x.round(2).item()
    1.5
    """
    checks.check_count("stages", stages, 1)
    checks.check_number("ridge", ridge)
    checks.check_choice("select", select, ("cost", "hint"))
    checks.check_function("progress", progress, "(cascade)")
    if pca is not None:
        checks.check_number("pca", pca, 0, 1, "(]")
    if partition is not None and not isinstance(partition, Partition):
        raise TypeError(
            "partition must be jd.sdm.ParameterSigns, PrincipalSigns or Regions(function, number), "
            f"not {partition!r}"
        )
    if select == "hint" and partition is None:
        raise ValueError('select="hint" chooses among regions, so it needs a partition')
    if select == "cost" and partition is not None and bias:
        raise ValueError('with bias=True the cost cannot rank regions; use select="hint"')

    sets = read_sets(
        (residual, retract, difference),
        (starts, solutions, args),
        validation,
        in_axes,
        mesh,
        chunk_size,
    )
    outputs, features = sets[0].sizes()
    if resume is not None:
        _check_resume(resume, stages, bias, partition, select, (outputs, features))
    if partition is not None:
        partition = sets[0].fit_partition(partition)
    progression = Progression(sets, partition, select == "hint", bool(bias))

    for stage in range(stages):
        if resume is not None and stage < resume.stages:
            progression.advance(maps_of(resume, stage))
            errors, recorded = progression.errors[0], resume.training_error[: stage + 2]
            if not np.allclose(errors, recorded, rtol=1e-3, atol=1e-4 * errors[0]):
                raise ValueError("resume was fitted to other samples; leave it out to start afresh")
            continue
        progression.advance(_fit_stage(progression.sets[0], progression.regions, ridge, bias, pca))
        if progress is not None:
            progress(progression.cascade())
    return progression.cascade()


def sample_starts(key: PRNGKeyArray, solutions: PyTree, scale: PyTree, count: int) -> PyTree:
    """Monte Carlo starts for `fit`: `count` Gaussian draws around each solution, on a second axis.

    Args:
        scale: The standard deviation: one number, or a pytree shaped like one solution.
    """
    checks.check_count("count", count, 1)
    solutions = as_parameters("solutions", solutions)
    count_members("solutions", solutions)
    dtype, structure = float_width(solutions), jax.tree.structure(solutions)
    scales = jax.tree.map(lambda one, part: jax.tree.map(lambda _: one, part), scale, solutions)
    keys = jax.tree.unflatten(structure, jax.random.split(key, structure.num_leaves))

    def draw(key: PRNGKeyArray, centres: Array, scale: Array) -> Array:
        noise = jax.random.normal(key, (len(centres), count, *centres.shape[1:]), dtype)
        spread = jnp.broadcast_to(jnp.asarray(scale, dtype), noise.shape)
        return jnp.asarray(centres, dtype)[:, None] + spread * noise

    return jax.tree.map(draw, keys, solutions, scales)


def _check_resume(
    resume: Cascade,
    stages: int,
    bias: bool,
    partition: Partition | None,
    select: str,
    sizes: tuple[int, int],
) -> None:
    regions = 1 if partition is None else partition.count
    if not (
        isinstance(resume, Cascade)
        and resume.stages <= stages
        and (resume.regions, *resume.weights.shape[-2:]) == (regions, *sizes)
        and (resume.biases is not None, resume._hinted) == (bias, select == "hint")
    ):
        raise ValueError(f"resume is {resume!r}, which is not the beginning of this cascade")


def _fit_stage(samples: Samples, regions: int, ridge: float, bias: bool, pca: float | None) -> Maps:
    members = [np.flatnonzero(samples.region == region) for region in range(regions)]
    moments = {r: samples.moments(rows) for r, rows in enumerate(members) if len(rows)}
    features, outputs = next(iter(moments.values())).cross.shape
    # Too few for the features, and also far fewer than an even share.
    enough = max(outputs + 1, min(2 * features, len(samples) / (4 * regions)))

    @functools.cache
    def shared() -> tuple[Array, Array]:
        return regress(functools.reduce(merge, moments.values()), ridge, bias, pca)

    maps = [
        regress(moments[region], ridge, bias, pca) if len(rows) >= enough else shared()
        for region, rows in enumerate(members)
    ]
    return jax.tree.map(lambda *parts: np.stack(parts), *maps)
