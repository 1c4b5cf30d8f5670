"""What the labels say about a model before any photo is read: its views, and their size."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxdescent.landmarks.completion import Shapes, completed, hidden_points
from jaxdescent.landmarks.detector import whole_photo
from jaxdescent.landmarks.geometry import (
    Frame,
    frame_of,
    frame_of_box,
    mirrored,
    procrustes_distance,
)
from jaxdescent.landmarks.labels import Labelled
from jaxdescent.landmarks.mean_shape import Mean, mirror_map, procrustes_mean
from jaxdescent.landmarks.viewpoints import Viewpoint, find_views, single_view


class Design(NamedTuple):
    complete: Shapes
    hidden: Bool[np.ndarray, " points"]
    order: np.ndarray | None
    views: list[Viewpoint]
    tracking_views: list[Viewpoint]

    def means(self, views: Iterable[Viewpoint]) -> list[Mean]:
        """Those of the views, and of their twins."""
        twins = [mirrored(view.mean, self.order) for view in views if view.twinned]
        return [view.mean for view in views] + twins

    def frames(self, complete: Shapes) -> Frame:
        """The upright frame of each shape, at the size of its own view's mean."""
        means = self.means(self.views)
        nearest = np.argmin([procrustes_distance(mean, complete) for mean in means], axis=0)
        sizes = np.abs([frame_of(mean, complete).turn for mean in means])
        return Frame(sizes[nearest, np.arange(len(complete))], complete.mean(1, keepdims=True))


def design_for(labelled: Labelled, mirror: Any, tracking: str | None) -> tuple[Design, Labelled]:
    """The design, and the labels again, since their first photo may have been looked at."""
    shapes = labelled.shapes
    procrustes_mean(shapes)  # refuses a point that is labelled nowhere
    complete = completed(shapes)
    mean = procrustes_mean(complete)
    order = mirror_map(mirror, mean, complete)
    hidden = hidden_points(shapes, frame_of(mean, complete).localise(complete))
    both = complete if order is None else np.r_[complete, mirrored(complete, order)]
    views = followed = find_views(both, order)
    if tracking == "global":
        # The last frame tells the view, so one more to each side costs tracking no time.
        count = sum(1 + view.twinned for view in views)
        followed = find_views(both, order, fewest=count + 2) if count in (1, 3) else views
    elif len(views) > 1:
        followed = [single_view(both)]
    hidden = hidden if order is None else hidden | hidden[order]
    design = Design(complete, hidden, order, views, followed if tracking else [])

    boxes = labelled.boxes
    if boxes is whole_photo:
        images = iter(labelled.images)
        first = list(itertools.islice(images, 1))
        labelled = labelled._replace(images=itertools.chain(first, images))
        boxes = whole_photo(first[0]) if first else boxes
    if callable(boxes):
        return design, labelled
    # A few points in a large box, such as a face's eyes, need patches that take in what is around
    # them. Many points outline the object themselves, and its pixels are better spent on them.
    ratios = frame_of_box(boxes).turn / design.frames(complete).turn
    most = np.clip(5 / np.sqrt(shapes.shape[1]), 1, 2.5)
    size = np.clip(np.median(np.r_[ratios[~np.isnan(ratios)], 1]), 1, most)
    views, followed = ([v._replace(mean=v.mean / size) for v in one] for one in design[-2:])
    return design._replace(views=views, tracking_views=followed), labelled
