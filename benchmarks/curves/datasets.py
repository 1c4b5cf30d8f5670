"""The real batches of small fits, each with its model, start and bounds.

Every model takes its array module as `xp`, so that the peers run the same formula in NumPy.
"""

import csv
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Dataset(NamedTuple):
    model: Callable  # model(x, *parameters, xp=jnp)
    x: Any  # an array or a tuple of them; an array with more axes than a member has a row for each
    y: np.ndarray  # float64, with one axis over the members; NaN is missing
    start: tuple
    bounds: tuple
    noise: str = "gaussian"
    ndim: int = 1

    def take(self, members):
        """The members at an index, an array of them or a slice."""

        def own(x):
            return x[members] if np.ndim(x) > self.ndim else x

        x = tuple(map(own, self.x)) if isinstance(self.x, tuple) else own(self.x)
        return self._replace(x=x, y=self.y[members])

    def sample(self, count):
        """Up to `count` members, evenly spread."""
        return self.take(np.linspace(0, len(self.y) - 1, min(count, len(self.y))).astype(int))


def inversion_recovery(ti, t1, m0, efficiency, *, xp=jnp):
    return xp.abs(m0 * (1 - efficiency * xp.exp(-ti / t1)))


def t1_kidney(folder):
    data = np.load(folder / "fits/t1_kidney/data.npz")
    signal, mask = data["signal"], data["mask"]
    ti = data["ti"] + data["slice_delay"] * np.nonzero(mask)[2][:, None]
    bounds = (1, 0, 1.5), (4000, 1e7, 2)
    return Dataset(inversion_recovery, ti, signal[mask].astype(float), (1000, 1000, 2), bounds)


def dose_response(log_dose, pec50, slope, front, back, *, xp=jnp):
    return back + (front - back) / (1 + xp.exp(np.log(10) * slope * (log_dose + pec50)))


def dose_sarcoma(folder):
    data = np.load(folder / "fits/dose_sarcoma/data.npz")
    log_dose = np.log10(data["dose"][1:])
    log_dose = np.r_[log_dose[0] - 3, log_dose]  # the control
    bounds = (3, 0.01, 1e-4, 1e-4), (11.77, 10, 1e6, 1e6)
    return Dataset(dose_response, log_dose, data["response"], (6.5, 1, 1, 0.3), bounds)


def flim_tcells(folder):
    data = np.load(folder / "fits/flim_tcells/data.npz")
    bins, live, period = np.arange(256), slice(13, 241), 12.5
    irf = np.interp(bins - 9.5, bins, np.maximum(data["irf"] - 50, 0), left=0)
    spectrum = np.fft.rfft(irf / irf.sum(), 512)

    def decay(t, amplitude, share, tau1, tau2, background, *, xp=jnp):
        def repeated(tau):  # with what is left of the earlier pulses
            return xp.exp(-t / tau) / -xp.expm1(-period / tau)

        pure = share * repeated(tau1) + (1 - share) * repeated(tau2)
        return amplitude * xp.fft.irfft(xp.fft.rfft(pure, 512) * spectrum)[live] + background

    counts = np.pad(data["counts"][..., live], ((1, 1), (1, 1), (0, 0)))
    rows, columns = np.nonzero(data["ref_t1"])
    y = sum(counts[rows + i, columns + j].astype(float) for i in range(3) for j in range(3))
    bounds = (0, 0, 0.02, 1, 0), (np.inf, 1, 1, 10, np.inf)
    return Dataset(decay, bins * data["dt"], y, (50, 0.7, 0.4, 2.5, 0.5), bounds, "poisson")


def spot(grid, photons, x0, y0, width, background, *, xp=jnp):
    x, y = grid
    peak = xp.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2))
    return photons / (2 * np.pi * width**2) * peak + background


def _spots(path, offset):
    y = np.maximum(np.load(path)["spots"].astype(float) - offset, 0)
    grid = tuple(np.meshgrid(np.arange(-3.0, 4), np.arange(-3.0, 4)))
    bounds = (0, -3, -3, 0.5, 0), (np.inf, 3, 3, 3, np.inf)
    return Dataset(spot, grid, y, (1000, 0, 0, 1.2, 50), bounds, "poisson", 2)


def smlm_pmhc(folder):
    return _spots(folder / "fits/smlm_pmhc/data.npz", 150)


def smlm_storm_simulated(folder):
    return _spots(folder / "fits/smlm_storm_simulated/data.npz", 100)


SETS = {
    load.__name__: load
    for load in (t1_kidney, dose_sarcoma, flim_tcells, smlm_pmhc, smlm_storm_simulated)
}


def flip_angles(x, s0, r1, *, xp=jnp):
    angle, tr = x
    relaxed = xp.exp(-tr * r1)
    return s0 * xp.sin(angle) * (1 - relaxed) / (1 - relaxed * xp.cos(angle))


def extended_tofts(x, ktrans, ve, vp, *, xp=jnp):
    t, plasma = x
    kernel, size = xp.exp(-ktrans * t / ve), 2 ** (2 * len(t)).bit_length()
    summed = xp.fft.irfft(xp.fft.rfft(plasma, size) * xp.fft.rfft(kernel, size))[: len(t)]
    trapezoids = summed - (plasma * kernel[0] + plasma[0] * kernel) / 2
    return vp * plasma + ktrans * (t[1] - t[0]) * trapezoids


def _columns(path):
    with path.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name != "label"]
    return {name: np.array([row[name].split() for row in rows], float).squeeze() for name in names}


def osipi(folder):
    """OSIPI's test vectors: name → (data set, {parameter: (reference values, tolerances)})."""
    sets = {}
    for name in ("brain", "prostate", "quiba"):
        data = _columns(folder / f"fits/osipi/t1_{name}_data.csv")
        if name == "prostate":
            tr, r1 = data["TR"] / 1000, 1000 / data[" T1 nonlinear"]
        else:
            tr, r1 = data["TR"], data["R1"] * (1000 if name == "quiba" else 1)
        x, start = (np.radians(data["FA"]), tr), (10 * np.median(data["s"]), 1)
        fits = Dataset(flip_angles, x, data["s"], start, ((0, 0), (np.inf, np.inf)))
        sets[f"osipi_t1_{name}"] = fits, {"r1": (r1, 0.05 + 0.05 * r1)}
    data = _columns(folder / "fits/osipi/dce_DRO_data_extended_tofts.csv")
    x, bounds = (data["t"] / 60, data["ca"]), ((0, 0, 0), (5, 1, 1))
    tolerances = {"Ktrans": 0.005 + 0.1 * data["Ktrans"], "ve": 0.05, "vp": 0.025}
    references = {name.lower(): (data[name], within) for name, within in tolerances.items()}
    fits = Dataset(extended_tofts, x, data["C"], (0.6, 0.2, 0.01), bounds)
    return sets | {"osipi_tofts": (fits, references)}
