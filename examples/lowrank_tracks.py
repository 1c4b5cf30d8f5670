"""Complete feature tracks of which 70% are missing, and plot them."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd

scene = jd.lowrank.structure_from_motion(jax.random.key(0))
fit = jd.lowrank.factorize(scene.matrix, 4)

seen, truth, completed = map(np.asarray, (scene.matrix, scene.truth, fit.completed))
hidden = np.sqrt(np.mean((completed - truth)[np.isnan(seen)] ** 2))
print(fit.message, f"{fit.agreeing} of {fit.starts} starts agree.")
print(f"RMS: {fit.rms:.2f} px on the observed entries, {hidden:.2f} px on the missing ones")

figure, (pattern, tracks) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
pattern.imshow(scene.mask[::2], cmap="Greys", aspect="auto", interpolation="nearest")
pattern.set(title="Where each point is seen", xlabel="point", ylabel="frame")

# Rows alternate between x and y, and each column is the track of one point.
some = slice(10, None, 25)
(true_line, *_) = tracks.plot(truth[0::2, some], color="0.8", linewidth=4)
(fitted_line, *_) = tracks.plot(completed[0::2, some], color="C0", linewidth=1)
(dots, *_) = tracks.plot(seen[0::2, some], ".", color="C1")
tracks.legend([true_line, fitted_line, dots], ["truth", "completed", "observed"], ncols=3)
tracks.set(title="Twelve of the tracks", xlabel="frame", ylabel="x (px)", ylim=(0, 280))
figure.savefig("lowrank_tracks.png", dpi=120)
print("Wrote lowrank_tracks.png")
