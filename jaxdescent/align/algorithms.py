"""The Lucas-Kanade family, as combinations of a few parts (Baker, Gross and Matthews, 2003)."""

from typing import Literal, NamedTuple

from jaxdescent.runtime.checks import check_choice


class Algorithm(NamedTuple):
    # How the appearance coefficients λ are found: in one system with the warp, eliminated from
    # that system, or by a step of their own before the warp's.
    appearance: Literal["none", "simultaneous", "project_out", "normalise"]
    # Whose gradient makes the steepest-descent images: the template's, that of the template
    # with its current appearance, or the warped image's.
    slopes: Literal["template", "model", "image"] = "template"
    # How the Hessian follows the weights of the pixels: exactly, by blocks, or not at all.
    hessian: Literal["exact", "blocks", "constant"] = "exact"
    robust: bool = False
    rescaled: bool = False  # the warp's step is divided by the gain

    @property
    def carries_appearance(self) -> bool:
        """Whether λ is part of the point, and not found afresh at each warp."""
        return self.appearance == "simultaneous" or (self.appearance == "normalise" and self.robust)


ALGORITHMS = {
    "lucas-kanade": Algorithm("none", "image"),
    "ic": Algorithm("none"),
    "sic": Algorithm("simultaneous", "model"),
    "sic-ea": Algorithm("simultaneous"),
    "po": Algorithm("project_out"),
    "po-ss": Algorithm("project_out", rescaled=True),
    "nic": Algorithm("normalise"),
    "nic-ss": Algorithm("normalise", rescaled=True),
    "ic-irls": Algorithm("none", robust=True),
    "ic-irls-sc": Algorithm("none", hessian="blocks", robust=True),
    "rsic": Algorithm("simultaneous", "model", robust=True),
    "rsic-ea-sc": Algorithm("simultaneous", hessian="blocks", robust=True),
    "rnic": Algorithm("normalise", robust=True),
    "rnic-sc": Algorithm("normalise", hessian="blocks", robust=True),
    "rpo-h": Algorithm("project_out", hessian="constant", robust=True),
}


def choose(name: str, has_images: bool, has_loss: bool) -> str:
    """The name in `ALGORITHMS` that a user's choice stands for, checked against their options."""
    if isinstance(name, str):
        name = name.lower().replace("_", "-")
    if name == "auto":
        return "rsic" if has_loss else "sic"
    name = "lucas-kanade" if name == "lk" else name
    check_choice("algorithm", name, ("auto", *ALGORITHMS))
    if has_loss and not ALGORITHMS[name].robust:
        robust = ", ".join(repr(other) for other, parts in ALGORITHMS.items() if parts.robust)
        raise ValueError(f"algorithm {name!r} takes no loss; the robust ones are {robust}")
    if has_images and ALGORITHMS[name].appearance == "none":
        raise ValueError(
            f"algorithm {name!r} models no appearance; leave appearance out, or choose one that "
            "does, such as 'sic' or 'rsic'"
        )
    return name


def parts_of(name: str, has_images: bool) -> Algorithm:
    parts = ALGORITHMS[name]
    if parts.slopes == "model" and not has_images:
        # Under gain and bias the model's gradient is the template's times the gain.
        return parts._replace(slopes="template", rescaled=True)
    return parts
