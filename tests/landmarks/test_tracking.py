import itertools
import weakref

import numpy as np
import pytest

from jaxdescent import landmarks

SIZE = (110, 220)


def film(toy, centres, rolls=0.0):
    shapes = (
        np.c_[centres] + 48 * np.exp(1j * np.c_[np.broadcast_to(rolls, len(centres))]) * toy.POINTS
    )
    random = np.random.default_rng(0)
    return [toy.draw(shape, random, SIZE) for shape in shapes], np.dstack(
        [shapes.real, shapes.imag]
    )


@pytest.mark.parametrize("tracking", [None, "sdm", "global"])
def test_follows_a_full_turn_from_one_box(toy, model, tracking):
    model = model if tracking == "global" else toy.train(tracking=tracking)
    frames, truth = film(toy, np.linspace(55, 165, 40) + 55j, np.linspace(0, 2 * np.pi, 40))
    results = list(landmarks.track(model, frames, box=(31, 31, 79, 79), detector=pytest.fail))
    assert [result.detected for result in results] == [True] + [False] * 39
    assert landmarks.error([result.points for result in results], truth, 1).max() < 0.8


def test_recovers_after_the_object_leaves_and_returns_elsewhere(toy, model):
    centres = np.r_[np.arange(170, 290, 6), np.arange(-60, 70, 6)] + 55j
    frames, truth = film(toy, centres)
    results = list(landmarks.track(model, frames, detector=toy.detect))
    errors = landmarks.error([result.points for result in results], truth, 1)
    for result, error, x in zip(results, errors, centres.real, strict=True):
        if 30 < x < 190:
            assert not result.lost and error < 0.8
        elif x < -10 or x > 230:
            assert result.lost and np.isnan(result.points).all()


def test_a_blank_frame_is_lost_and_the_next_needs_no_detector(toy, model):
    (frame,), _ = film(toy, [55 + 55j])
    frames = [frame, np.zeros_like(frame), frame]
    results = list(landmarks.track(model, frames, box=(31, 31, 79, 79), detector=lambda _: []))
    assert [result.lost for result in results] == [False, True, False]
    assert results[1].confidence < 0.2


def test_points_that_were_dragged_away_return_to_the_object(toy, model):
    frames, truth = film(toy, np.r_[np.full(3, 55), np.arange(55, 140, 5)] + 55j)
    # What passes in front is half like the object, and hides it until the last frame.
    rows = np.arange(SIZE[0])[:, None]
    passing = [np.where(rows < 62, 128, frame).astype(np.uint8) for frame in frames[3:]]
    both = np.clip(frames[0] + (passing[-1] - 128.0), 0, 255).astype(np.uint8)
    frames = [*frames[:3], *passing, both]
    *_, dragged, last = landmarks.track(model, frames, box=(31, 31, 79, 79), threshold=0)
    assert dragged.points[:, 0].mean() > 110
    assert landmarks.error(last.points, truth[0], 1) < 0.8


def test_after_a_jump_the_nearest_object_is_taken(toy, model):
    (first, near, far), truth = film(toy, np.array([35, 110, 185]) + 55j)
    both = np.clip(near + (far - 128.0), 0, 255) / 255
    boxes = toy.detect(far) + toy.detect(near)
    *_, last = landmarks.track(model, [first, both], box=(11, 31, 59, 79), detector=lambda _: boxes)
    assert last.detected and landmarks.error(last.points, truth[1], 1) < 0.8


def test_an_endless_video_is_streamed(toy, model):
    (frame,), _ = film(toy, [55 + 55j])
    seen = []

    def endless():
        while True:
            copy = frame.copy()
            seen.append(weakref.ref(copy))
            yield copy

    results = landmarks.track(model, endless(), detector=toy.detect)
    assert not any(result.lost for result in itertools.islice(results, 20))
    assert len(seen) == 20 and sum(reference() is not None for reference in seen) == 1


def test_mistakes_are_named_at_once(model, run):
    with pytest.raises(ValueError, match="checkpoint"):
        landmarks.track(run[0][0], [])
    with pytest.raises(TypeError, match="read_video"):
        landmarks.track(model, "clip.mp4")
    with pytest.raises(ValueError, match="threshold"):
        landmarks.track(model, [], threshold=50)
    with pytest.raises(ValueError, match="frame 0 must have shape"):
        next(landmarks.track(model, np.zeros((9, 9))))
