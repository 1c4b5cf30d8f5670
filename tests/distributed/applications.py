"""An aligner, a pose estimator and a landmark model through `jd.batch`, on two devices."""

from pathlib import Path

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxdescent as jd

SAVED = Path(__file__).parents[1] / "io" / "saved"


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    options = {"mesh": jax.make_mesh((2,), ("devices",)), "chunk_size": 4}
    y, x = np.indices((96, 96))
    photo = (0.5 + 0.2 * np.sin(x / 5) + 0.2 * np.cos(y / 4 + x / 9)).astype(np.float32)
    shifts = np.arange(5) - 2
    photos = np.stack([np.roll(photo, shift, axis=1) for shift in shifts])

    aligner = jd.align.prepare(photo[30:60, 30:60], warp="translation", levels=1)
    starts = np.tile(np.float32([[1, 0, 30], [0, 1, 30], [0, 0, 1]]), (5, 1, 1))
    assert_allclose(
        jd.batch(aligner, photos, starts, **options).matrix[:, 0, 2], 30 + shifts, atol=0.05
    )

    estimator = jd.load(SAVED / "pose_estimator.safetensors")
    camera, place = np.diag([1000.0, 1000, 1]), np.array([0, 0, 2000.0])
    views = np.stack(
        [jd.pose.project(estimator.points, np.eye(3), place + 9 * s, camera) for s in shifts]
    )
    poses = jd.batch(lambda view: estimator(view, camera), views, **options)
    assert_allclose(poses.translation, place + 9 * shifts[:, None], atol=0.5)

    model, boxes = (
        jd.load(SAVED / "landmarks_v1.safetensors"),
        np.tile(np.float32([24, 24, 72, 72]), (5, 1)),
    )
    found = jd.batch(model.predict, photos, boxes, **options)
    assert_allclose(found.points, model.predict(photos, boxes).points, atol=0.05)


if __name__ == "__main__":
    main()
