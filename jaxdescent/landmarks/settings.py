"""What a landmark model is made of, and the presets."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxdescent.runtime import checks

_FINER_STAGES, _UNITS = 8, 24


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The design of a model. `dataclasses.replace(PRESETS["fast"], starts=20)` varies a preset.

    Lengths are fractions of the object's size: the diameter of its mean shape, or the side of its
    usual box if that is larger, up to 2.5 diameters for 4 points and less for more.

    Attributes:
        patch_sizes: The side of the patches at each stage, and so the number of stages. A stage
            that does not lower the held-out error is dropped.
        patches: At how many of the points, spread evenly, patches are described: one number, or
            one for each stage. Every point is moved, whether or not it has a patch. With 48 and
            the default `patch_sizes`, the first three stages, whose patches overlap, have 16.
        modes: The greatest rank of a stage's map: in how many ways it can move the shape.
        features: `"sift"`, `"hog"`, or a JAX function from one grey patch to an array of features.
        cells: Histogram cells along a patch's side.
        bins: Orientations in a histogram.
        samples: Gradients along a cell's side. A patch has `cells * samples + 1` pixels a side.
        starts: Monte Carlo starts for each photo, and for its mirror image. By default 12, or 6
            for tracking, or as many as make 4,000 in all.
        ridge: The penalty on the descent maps, in units of the features' mean variance.
        pca: Regress on the principal components that hold this share of the features' energy.
        motion: For tracking, the standard deviations from one frame to the next of scale, of
            shift, and of roll in radians. The first two are those of Xiong and De la Torre (2013,
            section 4.3), whose 10 pixels are taken at an object size of 112.
        finer_stages: How many stages with ever smaller patches may follow, for as long as they
            lower the held-out error. By default 8 after the default `patch_sizes`, or else none.
        units: How many features each patch learns from its descriptor, for the map to use in its
            place; 0 for none. By default 24 with `"sift"` and no `pca`, or else 0.
    """

    patch_sizes: Sequence[float] = (0.42, 0.31, 0.23, 0.18, 0.14, 0.115, 0.092)
    patches: int | Sequence[int] = 48
    modes: int = 40
    features: str | Callable[[Any], Any] = "sift"
    cells: int = 3
    bins: int = 8
    samples: int = 4
    starts: int | None = None
    ridge: float = 0.6
    pca: float | None = None
    motion: tuple[float, float, float] = (0.05, 0.09, 0.1)
    finer_stages: int | None = None
    units: int | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.patch_sizes) != 1 or not len(self.patch_sizes):
            raise ValueError(f"patch_sizes must list one size a stage, not {self.patch_sizes!r}")
        for size in self.patch_sizes:
            checks.check_number("each of patch_sizes (a fraction of the object)", size, 0, 1, "(]")
        if np.shape(self.patches) not in ((), (self.stages,)):
            raise ValueError(
                f"patches must be one number, or one for each of the {self.stages} patch_sizes, "
                f"not {self.patches!r}"
            )
        for count in np.ravel(self.patches).tolist():
            checks.check_count("patches", count, 1)
        if not callable(self.features):
            checks.check_choice("features, unless a function,", self.features, ("sift", "hog"))
        checks.check_count("cells", self.cells, 2 if self.features == "hog" else 1)
        checks.check_count("modes", self.modes, 1)
        checks.check_count("bins", self.bins, 4)
        checks.check_count("samples", self.samples, 1)
        if self.starts is not None:
            checks.check_count("starts", self.starts, 1)
        if self.finer_stages is not None:
            checks.check_count("finer_stages", self.finer_stages)
        if self.units is not None:
            checks.check_count("units", self.units)
        checks.check_number("ridge", self.ridge)
        if self.pca is not None:
            checks.check_number("pca", self.pca, 0, 1, "(]")
        if np.shape(self.motion) != (3,):
            raise ValueError(f"motion must be (scale, shift, roll), not {self.motion!r}")
        for deviation in self.motion:
            checks.check_number("each of motion", deviation)

    @property
    def stages(self) -> int:
        return len(self.patch_sizes)


def completed_settings(settings: Settings) -> Settings:
    """With the patches of each stage listed, and what is left open decided."""
    usual = tuple(settings.patch_sizes) == Settings.patch_sizes
    patches = np.broadcast_to(settings.patches, settings.stages).tolist()
    if usual and np.array_equal(settings.patches, Settings.patches):
        patches[:3] = [16] * 3
    finer, units = settings.finer_stages, settings.units
    learns = settings.features == "sift" and settings.pca is None
    return dataclasses.replace(
        settings,
        patches=patches,
        finer_stages=(_FINER_STAGES if usual else 0) if finer is None else finer,
        units=(_UNITS if learns else 0) if units is None else units,
    )


PRESETS: Mapping[str, Settings] = MappingProxyType(
    {
        "default": Settings(),
        "fast": Settings(
            patch_sizes=(0.375, 0.27, 0.19, 0.13), patches=24, modes=32, samples=3, units=16
        ),
    }
)


def as_settings(preset: str | Settings) -> Settings:
    if isinstance(preset, Settings):
        return preset
    checks.check_choice("preset, unless a jd.landmarks.Settings,", preset, PRESETS)
    return PRESETS[preset]
