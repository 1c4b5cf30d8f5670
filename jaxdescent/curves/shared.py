"""Global analysis: parameters that all members share, fitted by eliminating each member's own."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxdescent.core.linear.dense import Vector
from jaxdescent.core.problems.blocks import ResidualBlocks
from jaxdescent.core.solver.api import least_squares
from jaxdescent.core.solver.marginals import marginals
from jaxdescent.core.solver.status import Status
from jaxdescent.core.solver.stopping import default_tolerance
from jaxdescent.curves import noise
from jaxdescent.curves.curve import default_start
from jaxdescent.curves.fitting import solve_member
from jaxdescent.curves.job import Job
from jaxdescent.curves.members import map_members, take, take_all
from jaxdescent.curves.noise import Data, Fault, Points
from jaxdescent.curves.parameters import Parameters
from jaxdescent.curves.plan import Found, Member, Plan, pose, weighted_residuals
from jaxdescent.curves.verdict import Estimate, judge, unfitted
from jaxdescent.runtime.compiling import compiled
from jaxdescent.runtime.inputs import array_module

Rows = Float[Array, "members free"]

# Shared parameters that have no guess start from the separate fits of this many members.
_SAMPLE = 256


def fit_shared(job: Job, parameters: Parameters) -> Estimate:
    """Fit each member with the shared parameters held, and then everything at once."""
    fields, members = job.fields(parameters), job.members()
    places = tuple(parameters.free.index(name) for name in parameters.shared)
    for name, place in zip(parameters.shared, places, strict=True):
        if fields.lower[place].varies or fields.upper[place].varies:
            raise ValueError(f"{name!r} is shared, so its bounds must be the same for all members")
    if not len(members):
        return job.fit_each(parameters, members)
    rows = slice(None) if job.staged else members
    own, common = take_all(fields) if job.staged else take(fields, members)
    if own.y is None:  # a batch of one
        own, common = own._replace(y=common.y[None]), common._replace(y=None)
    free = [parameters.signature.names.index(name) for name in parameters.free]
    xp, plan = jnp if job.staged else np, job.plan(parameters)

    def separately(shared: Any) -> tuple[Any, Any]:
        if len(places) == len(free):
            return xp.tile(shared[np.argsort(places)], (len(own.y), 1)), None
        held = parameters.holding(dict(zip(parameters.shared, shared, strict=True)))
        estimate = job.fit_each(held, members)
        return estimate.values[rows][:, free], estimate.cost[rows]

    def together(start: Any) -> Estimate:
        estimate = _fit_together(plan, own, common, start, places)
        return estimate if job.staged else jax.device_get(estimate)

    estimate = together(separately(_shared_start(job, parameters, fields, places))[0])
    # A member's best minimum may have changed with the shared values.
    if not job.staged and job.searches(parameters) and np.isfinite(estimate.cost).any():
        values = estimate.values[:, free]
        fresh, cost = separately(values[np.isfinite(estimate.cost)][0, list(places)])
        if cost is not None and (better := cost < estimate.cost * (1 - 1e-6)).any():
            estimate = together(np.where(better[:, None], fresh, values))
    if job.staged:
        return estimate
    results = unfitted(estimate, math.prod(job.batch))
    for whole, part in zip(results, estimate, strict=True):
        whole[members] = part  # type: ignore[index]
    return results


def _shared_start(job: Job, parameters: Parameters, fields: Member, places: tuple[int, ...]) -> Any:
    xp = jnp if job.staged else np
    box = [xp.stack([side[k].rows(0) for k in places]) for side in (fields.lower, fields.upper)]
    start = default_start(*map(jnp.asarray, box))
    start = start if job.staged else np.asarray(start)
    guesses = [parameters.guess.get(name) for name in parameters.shared]
    if any(guess is None for guess in guesses):
        members = job.members()
        sample = members[np.unique(np.linspace(0, len(members) - 1, _SAMPLE).astype(int))]
        estimate = job._replace(progress=None).fit_each(parameters, sample)
        columns = [parameters.signature.names.index(name) for name in parameters.shared]
        start = _most_central(estimate.values[sample][:, columns], start)
    pairs = zip(guesses, start, strict=True)
    values = [found if guess is None else xp.nanmedian(guess) for guess, found in pairs]
    values = xp.stack(values).astype(job.model.dtype)
    return lax.stop_gradient(values) if job.staged else values


def _most_central(values: Any, otherwise: Any) -> Any:
    """The row nearest to the medians, by rank. Medians alone would mix up components that swap."""
    xp = array_module(values)
    known = xp.isfinite(values).all(axis=1)
    ranks = xp.argsort(xp.argsort(xp.where(known[:, None], values, np.inf), axis=0), axis=0)
    distance = xp.abs(2 * ranks - (known.sum() - 1)).sum(axis=1)
    return xp.where(known.any(), values[xp.argmin(xp.where(known, distance, np.inf))], otherwise)


@compiled
def _fit_together(
    plan: Plan, own: Member, common: Member, start: Rows, shared: tuple[int, ...]
) -> Estimate:
    count, width = start.shape
    columns = {"own": [k for k in range(width) if k not in shared], "shared": list(shared)}
    columns = {name: np.array(places) for name, places in columns.items() if places}
    order, unknowns = np.argsort(np.concatenate(list(columns.values()))), width - len(shared)
    is_shared = np.isin(np.arange(width), shared)

    def posed(row: Member) -> Any:
        return pose(plan, eqx.combine(row, common), unknowns)

    def split(rows: Rows) -> dict[str, Array]:
        parts = {name: rows[:, places] for name, places in columns.items()}
        return parts | {"shared": parts["shared"][:1]}

    data, box, faults = map_members(lambda m: pose(plan, m, unknowns)[1:], own, common)
    # A member that could not be fitted takes no part, and borrows a start that is finite.
    usable = (faults == Fault.NONE.value) & jnp.isfinite(start).all(axis=1)
    usable &= jnp.isfinite(
        jax.vmap(lambda r, x, d: plan.cost(x, (posed(r).curve, d)))(own, start, data)
    )
    lender = jnp.where(usable, jnp.arange(count), jnp.argmax(usable))
    start, box = lax.stop_gradient(start[lender]), (box[0][lender], box[1][lender])
    data = jax.tree.map(lambda a: jnp.where(usable.reshape(-1, *[1] * (a.ndim - 1)), a, 0), data)
    indices = [(name, np.arange(count) * (name == "own")) for name in columns]
    options: dict[str, Any] = {"bounds": tuple(map(split, box)) if plan.bounded else None}
    options["fixed"] = {"own": ~usable} if unknowns else None

    def blocks(function: Any, data: Data) -> ResidualBlocks:
        def residual(*arguments: Any) -> Points:
            *parts, (row, data) = arguments
            return function(jnp.concatenate(parts)[order], (posed(row).curve, data))

        return ResidualBlocks(residual, indices, (own, data))

    # The cost sums over all members, so the usual share of it may be a standard error's worth.
    tol = default_tolerance(float(jnp.finfo(start.dtype).eps)) / 100
    solution = least_squares(
        blocks(plan.residual, data),
        split(start),
        method=plan.method,
        loss=plan.loss_among(data),
        tol=tol if plan.tol is None else plan.tol,
        max_steps=plan.max_steps,
        **options,
    )

    def joined(parts: dict[str, Array]) -> Rows:
        spread = [jnp.broadcast_to(parts[name], (count, len(columns[name]))) for name in columns]
        return jnp.hstack(spread)[:, order]

    # A large solve stops while single members are still loose, and has one status for all.
    def finish(row: Member, x: Vector) -> Found:
        member = posed(row)
        box = tuple(jnp.where(is_shared, x, side) for side in member.box)
        bounded = dataclasses.replace(plan, bounded=True)
        return solve_member(bounded, member._replace(box=box), x, plan.tol)  # type: ignore[arg-type]

    x, gaussian, each = joined(solution.x), data, None
    if unknowns:
        each = jax.vmap(finish)(own, x)
        x = jnp.where(usable[:, None] & ~is_shared[None], each.x, x)
    if plan.poisson:
        gaussian = jax.vmap(lambda row, x, d: noise.pearson(d, posed(row).curve(x)))(own, x, data)
    found = marginals(
        blocks(weighted_residuals, gaussian),
        split(x),
        sigma=1.0 if plan.absolute else None,
        mask=data.counted,
        loss=plan.loss,
        **options,
    )
    matrix = jnp.broadcast_to(found.matrix["shared"], (count, len(shared), len(shared)))
    if unknowns:
        across = _across(found.between, count)
        matrix = jnp.block([[found.matrix["own"], across], [across.mT, matrix]])
    matrix, errors = matrix[:, order][:, :, order], joined(found.standard_errors)

    # A plateau in one member's own parameters says nothing against the shared ones.
    sound = (found.standard_errors["shared"] < jnp.abs(solution.x["shared"])).all()
    sound = solution.success | (sound & (solution.status == Status.DEGENERATE.value))
    statuses = jnp.where(sound & (each is not None), each.status if each else 0, solution.status)
    statuses = jnp.where(usable, statuses, Status.NON_FINITE.value)

    def report(
        row: Member, x: Vector, matrix: Array, errors: Vector, usable: Array, status: Array
    ) -> Estimate:
        member = posed(row)
        cost = jnp.where(usable, plan.cost(x, (member.curve, member.data)), jnp.nan)
        held = (errors == 0) & ((x <= member.box[0]) | (x >= member.box[1]))
        varied = jnp.sum(~held & ~is_shared, dtype=jnp.int32)
        dof = member.data.counted.sum(dtype=jnp.int32) - varied
        return judge(plan, member, Found(x, cost, status, solution.steps), matrix, errors, dof)

    return jax.vmap(report)(own, x, matrix, errors, usable, statuses)


def _across(between: dict, count: int) -> Float[Array, "members own shared"]:
    """The covariance of each member's own parameters with the shared ones."""
    if ("own", "shared") in between:
        members, _, blocks = between["own", "shared"]
    else:
        _, members, blocks = between["shared", "own"]
        blocks = blocks.mT
    return jnp.zeros((count, *blocks.shape[1:]), blocks.dtype).at[members].set(blocks)
