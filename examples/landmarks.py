"""Mark points on one photo, train on warps of it, and track them through a moving sequence.

Needs the extra jaxdescent[vision]. Writes tracked.png.
"""

import dataclasses

import jax
import numpy as np
from skimage import data, transform

import jaxdescent as jd

photo = transform.rescale(data.chelsea(), 0.5, channel_axis=2)
# The cat's eyes (outer corner, pupil, inner corner), nose and mouth, as (x, y).
marks = np.array(
    [[68, 50], [85, 57], [101, 70], [172, 62], [158, 67], [148, 75], [131, 122], [127, 141]]
)
random = np.random.default_rng(0)


def view(roll, scale, shift, shear=0.0, gain=1.0):
    """The photo and its marks, as a moving camera might see them."""
    centre = marks.mean(axis=0)
    warp = transform.AffineTransform(translation=-centre) + transform.AffineTransform(
        rotation=roll, scale=scale, shear=shear, translation=np.add(shift, 100)
    )
    image = transform.warp(photo, warp.inverse, output_shape=(200, 200))
    return gain * image + random.normal(0, 0.01, image.shape), warp(marks)


views = [
    view(*random.normal([0, 1], 0.1), random.normal(0, 5, 2), *random.normal([0, 0.9], 0.08))
    for _ in range(40)
]
model = jd.landmarks.train(
    [image for image, _ in views],
    [points for _, points in views],
    None,  # no boxes: start from the bounds of the points
    key=jax.random.key(0),
    preset=dataclasses.replace(jd.landmarks.PRESETS["fast"], patch_sizes=(0.5, 0.3, 0.15)),
    mirror=None,
    on_stage=lambda _, report: print(f"{report.name}: error {report.training_error:.2%}"),
)

# A full turn, while the camera zooms and wanders.
angles = np.linspace(0, 2 * np.pi, 60)
frames, truth = zip(
    *(view(a, 1 + 0.25 * np.sin(a), (20 * np.sin(2 * a), 15 * np.sin(3 * a))) for a in angles),
    strict=True,
)
box = np.r_[truth[0].min(axis=0), truth[0].max(axis=0)]
tracked = list(jd.landmarks.track(model, frames, box=box, detector=lambda image: []))

errors = jd.landmarks.error([frame.points for frame in tracked], truth, normalize=1)
print(f"held {sum(not frame.lost for frame in tracked)} of {len(frames)} frames")
print(f"mean error {errors.mean():.2f} pixels")
overlays = [jd.io.draw_points(frames[i], tracked[i].points) for i in range(0, 60, 10)]
jd.io.write_image("tracked.png", np.hstack(overlays))
