"""Find a face in a tilted, dimmed and partly hidden photo, and draw the result."""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import skimage.transform

import jaxdescent as jd

photo = skimage.data.astronaut()[:260, 90:370].mean(axis=2) / 255
template = photo[65:175, 80:190]
start = np.array([[1, 0, 80], [0, 1, 65], [0, 0, 1]])

motion = np.array([[1.08, 0.14, -14], [-0.08, 1.04, 22], [2e-4, 1e-4, 1]])
image = 0.6 * skimage.transform.warp(photo, np.linalg.inv(motion), order=3, mode="edge") + 0.2
image[150:200, 150:215] = skimage.data.gravel()[:50, :65] / 255

aligner = jd.align.prepare(template, warp="homography", loss=jd.Tukey(3.0))
result = aligner(image, start)
print(result)


def outline(matrix):
    x, y, depth = np.asarray(matrix) @ [[0, 109, 109, 0, 0], [0, 0, 109, 109, 0], [1] * 5]
    return np.stack([x, y]) / depth


error = np.linalg.norm(outline(result.matrix) - outline(motion @ start), axis=0).max()
print(f"The worst corner is {error:.2f} px from the truth.")

gain, bias = result.appearance
found = jd.align.warp(image, result.matrix, template.shape)
panels = {"Template": template, "Image": image, "Warped back and relit": (found - bias) / gain}
figure, axes = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
for panel, (title, picture) in zip(axes, panels.items(), strict=True):
    panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
    panel.set_title(title)
    panel.set_axis_off()
axes[1].plot(*outline(start), "--", color="tab:orange", label="start")
axes[1].plot(*outline(result.matrix), color="tab:green", label="found")
axes[1].legend()
figure.savefig("alignment.png")
print("Wrote alignment.png")
