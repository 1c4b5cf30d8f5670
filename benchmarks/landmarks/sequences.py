"""Sequences with known landmarks, made by moving a photo along a path."""

import cv2
import numpy as np

WIDTH, HEIGHT, FACE = 480, 360, 130
PATHS = ("roll to ±90°", "scale ×0.5 to ×2", "shake", "occlusion", "leave and return")
# A frame is held if its error is under this share of the face's length.
HELD = 0.15


def _pose(path, time):
    """The face's turn (scale and roll, as a complex number) and shift, for `time` in [0, 1]."""
    swing = np.sin(2 * np.pi * time)
    drift = 25 * swing + 15j * np.sin(4 * np.pi * time)
    if path == "roll to ±90°":
        return np.exp(0.5j * np.pi * swing), drift
    if path == "scale ×0.5 to ×2":
        return 2.0**swing, drift
    if path == "shake":  # in 60 frames, up to a fifth of the face in each
        return np.exp(0.2j * np.sin(10 * np.pi * time)), 50 * np.sin(10 * np.pi * time) + drift
    if path == "leave and return":  # out to the right, and back from the left
        return 1.0, 800 * (time if time < 0.5 else time - 1)
    return 1.0, drift


def sequence(path, image, shape, box, length):
    """Frames, the true points in each, and the first frame's box."""
    centre = complex(*(box[:2] + box[2:]) / 2)
    scale = FACE / np.sqrt(np.prod(box[2:] - box[:2]))
    smooth = cv2.GaussianBlur(image, (0, 0), 0.4 / scale)
    random = np.random.default_rng(0)
    frames, truth = [], []
    for time in np.arange(length) / length:
        turn, shift = _pose(path, time)
        turn = complex(turn * scale)
        shift = complex(WIDTH / 2, HEIGHT / 2) + shift - turn * centre
        matrix = np.array([[turn.real, -turn.imag, shift.real], [turn.imag, turn.real, shift.imag]])
        frame = cv2.warpAffine(smooth, matrix, (WIDTH, HEIGHT), borderValue=110)
        if path == "occlusion":  # a bar half as wide as the face passes over it
            left = int(WIDTH / 2 + FACE * (3 * time - 1.75))
            frame[:, left : left + FACE // 2] = 60
        frames.append(np.clip(frame + random.normal(0, 2, frame.shape), 0, 255).astype(np.uint8))
        truth.append(shape @ matrix[:, :2].T + matrix[:, 2])
        if time == 0:
            first_box = (box.reshape(2, 2) @ matrix[:, :2].T + matrix[:, 2]).ravel()
    return frames, np.array(truth), first_box


def share_in_frame(truth):
    return ((truth >= 0) & (truth <= [WIDTH - 1, HEIGHT - 1])).all(axis=-1).mean(axis=-1)
