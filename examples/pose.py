"""Find a marker's pose through a distorting lens, with hidden corners and wrong matches."""

import jax
import numpy as np

import jaxdescent as jd

rng = np.random.default_rng(0)
board = np.array([[x, y, 0] for x in range(-90, 91, 30) for y in range(-60, 61, 30)], float)  # mm
camera = np.array([[900, 0, 640], [0, 900, 360], [0, 0, 1.0]])
lens = np.array([-0.2, 0.05, 0, 0, 0])

frames = 500
rotations = jd.pose.rotation_matrix(rng.uniform([-0.7, -0.7, -3], [0.7, 0.7, 3], (frames, 3)))
translations = rng.uniform([-150, -80, 400], [150, 80, 800], (frames, 3))
exact = jax.vmap(lambda *pose: jd.pose.project(board, *pose, camera, distortion=lens))
pixels = np.array(exact(rotations, translations)) + rng.normal(0, 0.5, (frames, len(board), 2))
fate = rng.uniform(size=(frames, len(board)))
pixels[fate < 0.2] = np.nan
pixels[fate > 0.8] = rng.uniform(0, [1280, 720], (np.sum(fate > 0.8), 2))


def locate(view):
    return jd.pose.solve(board, view, camera, distortion=lens, loss=jd.Cauchy(2.0))


poses = jax.vmap(locate)(pixels)
turns = jd.pose.rotation_vector(poses.rotation @ rotations.mT)
print(poses.message)
print(f"median rotation error: {np.degrees(np.median(np.linalg.norm(turns, axis=1))):.2f}°")
misses = np.linalg.norm(poses.translation - translations, axis=1)
print(f"median translation error: {np.median(misses):.2f} mm")
