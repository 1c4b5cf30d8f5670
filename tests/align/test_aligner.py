import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import skimage.data

import jaxdescent as jd
from jaxdescent import Status

COS, SIN = np.cos(0.12), np.sin(0.12)
TRUTHS = {
    "euclidean": [[COS, -SIN, 48], [SIN, COS, 22], [0, 0, 1]],
    "similarity": [[1.1 * COS, -1.1 * SIN, 44], [1.1 * SIN, 1.1 * COS, 20], [0, 0, 1]],
    "affine": [[1.08, 0.1, 38], [-0.04, 0.93, 37], [0, 0, 1]],
    "homography": [[1.1, 0.05, 42], [0.03, 1.02, 27], [8e-4, -5e-4, 1]],
}
AFFINE = np.array(TRUTHS["affine"])
Y, X = np.mgrid[:130, :160].astype(np.float32)


@pytest.mark.parametrize("warp", TRUTHS)
def test_each_warp_is_found_with_its_gain_and_bias(scene, warp):
    truth = np.array(TRUTHS[warp])
    result = jd.align.prepare(scene.template, warp=warp)(
        0.6 * scene.image(truth) + 0.2, scene.start
    )
    assert result.success and result.score > 0.95 and result.overlap == 1
    assert scene.error(result.matrix, truth) < 0.1
    np.testing.assert_allclose(result.appearance, [0.6, 0.2], atol=0.02)
    assert result.matrix.dtype == result.appearance.dtype == result.score.dtype == np.float32
    if warp == "euclidean":
        assert np.linalg.det(result.matrix) == pytest.approx(1, abs=1e-5)
    if warp != "homography":
        np.testing.assert_array_equal(result.matrix[2], [0, 0, 1])


def test_the_matrix_goes_straight_into_opencv(scene, aligner):
    cv2 = pytest.importorskip("cv2")
    image = scene.image(AFFINE)
    matrix = np.asarray(aligner(image, scene.start).matrix)
    back = cv2.warpPerspective(
        image, matrix, (80, 64), flags=cv2.WARP_INVERSE_MAP | cv2.INTER_CUBIC
    )
    assert np.abs(back - scene.template).mean() < 0.006


def test_random_warps_are_found(scene, aligner):
    rng = np.random.default_rng(0)
    for truth in [scene.moved(rng, 7) for _ in range(30)]:
        result = aligner(scene.image(truth), scene.start)
        assert result.success and scene.error(result.matrix, truth) < 0.15


def test_a_crop_is_found_without_bias_from_its_border(scene):
    aligner = jd.align.prepare(scene.template, tol=1e-4)
    result = aligner(scene.photo[50:180, 145:305], AFFINE)
    assert result.success and scene.error(result.matrix, scene.start) < 1e-3


@pytest.mark.parametrize(("gain", "bias"), [(255, 0), (1 / 255, 0), (1, 50)])
def test_the_range_of_the_pixels_does_not_matter(scene, aligner, gain, bias):
    result = aligner(gain * scene.image(AFFINE) + bias, scene.start)
    assert result.success and scene.error(result.matrix, AFFINE) < 0.1
    assert result.appearance[0] == pytest.approx(gain, rel=0.03)


def test_a_blurred_image_is_aligned(scene, aligner):
    result = aligner(scipy.ndimage.gaussian_filter(scene.image(AFFINE), 2), scene.start)
    assert result.success and result.score > 0.95 and scene.error(result.matrix, AFFINE) < 1


def test_a_start_may_turn_and_scale_the_template(scene, aligner):
    truth = np.array([[0, -1.5, 125], [1.5, 0, 5], [0, 0, 1]])
    start = -3 * truth @ [[1, 0.05, 4], [0, 1, -6], [0, 0, 1]]
    result = aligner(scene.image(truth), start)
    assert result.success and scene.error(result.matrix, truth) < 0.1


def test_pixels_outside_the_image_or_nan_carry_no_weight(scene, aligner):
    truth = np.array([[1, 0.02, 108], [0, 1, 30], [0, 0, 1]])
    image = 0.5 * scene.image(truth) + 0.3
    image[40:55, 120:140] = np.nan
    result = aligner(image, truth + [[0, 0, -4], [0, 0, 3], [0, 0, 0]])
    assert result.success and scene.error(result.matrix, truth) < 0.15
    assert result.overlap == pytest.approx(0.57, abs=0.03)


def test_masked_pixels_may_hold_anything(scene):
    mask = np.ones((64, 80), np.uint8) * 255
    mask[20:45, 25:55] = 0
    results = [
        jd.align.prepare(np.where(mask, scene.template, np.float32(junk)), mask=mask)(
            scene.image(AFFINE), scene.start
        )
        for junk in (np.nan, 100)
    ]
    np.testing.assert_array_equal(results[0].matrix, results[1].matrix)
    assert results[0].success and scene.error(results[0].matrix, AFFINE) < 0.1


def test_two_constant_images_are_degenerate_with_a_finite_warp(scene):
    for grey in (0, 0.5):
        aligner = jd.align.prepare(np.full((64, 80), grey, np.float32))
        result = aligner(np.full((130, 160), grey, np.float32), scene.start)
        assert result.status == Status.DEGENERATE and not result.success
        np.testing.assert_allclose(result.matrix, scene.start, atol=1e-5)


@pytest.mark.parametrize(
    "image",
    [
        np.sin(X / 4),
        np.tanh(np.sin((X + 0.6 * Y) / 5) * 2),
        X + 2 * Y,
        np.cos(np.hypot(X - 79.5, Y - 61.5) / 4),
    ],
    ids=["stripes", "oblique", "ramp", "rings"],
)
def test_a_template_that_cannot_fix_the_warp_is_degenerate(scene, image):
    result = jd.align.prepare(image[30:94, 40:120])(image, scene.start)
    assert result.status == Status.DEGENERATE and np.isfinite(result.matrix).all()


@pytest.mark.parametrize(
    "image",
    [np.sin(X / 4), np.sin((X + 0.4 * Y) / 3), np.cos(np.hypot(X - 76, Y - 64) / 3)],
    ids=["stripes", "oblique", "rings"],
)
@pytest.mark.parametrize("noise", [0.1, 0.3])
def test_noise_is_not_taken_for_the_texture_that_a_pattern_lacks(scene, image, noise):
    first, second = np.float32(image + np.random.default_rng(0).normal(0, noise, (2, 130, 160)))
    assert not jd.align.prepare(first[30:94, 40:120])(second, scene.start).success


def test_failures_have_their_own_statuses(scene, aligner):
    image, away = scene.image(AFFINE), scene.start + [[0, 0, 500], [0, 0, 0], [0, 0, 0]]
    for picture, start, status in [
        (image, away, Status.INFEASIBLE),
        (np.full_like(image, 0.3), scene.start, Status.DEGENERATE),
        (np.full_like(image, np.nan), scene.start, Status.NON_FINITE),
    ]:
        result = aligner(picture, start)
        assert result.status == status and not result.success and np.isfinite(result.matrix).all()


def test_an_unrelated_picture_is_no_success(scene, aligner):
    for photo in (skimage.data.camera(), skimage.data.coins(), skimage.data.brick()):
        for top in (0, 80, 160):
            assert not aligner(
                photo[top : top + 130, 150:310] / np.float32(255), scene.start
            ).success


def test_a_zero_start_is_an_error_that_names_the_warp(scene, aligner):
    with pytest.raises(ValueError, match="initial must be a finite, invertible warp"):
        aligner(scene.image(AFFINE), np.zeros((3, 3)))


def test_a_batch_matches_single_calls_and_keeps_its_failures_apart(scene, aligner):
    images = np.stack([scene.image(AFFINE), scene.image(scene.start)])
    starts = np.stack([scene.start, np.zeros((3, 3)), np.full((3, 3), np.nan), AFFINE])
    results = jax.jit(jax.vmap(jax.vmap(aligner, (None, 0)), (0, None)))(images, starts)
    assert results.status.tolist() == [[0, Status.INFEASIBLE, Status.NON_FINITE, 0]] * 2
    assert np.isfinite(results.matrix).all()
    for i, j in ((0, 0), (1, 3)):
        assert scene.error(results.matrix[i, j], aligner(images[i], starts[j]).matrix) < 0.01


def test_a_robust_loss_sees_past_occlusion(scene, aligner):
    photo = scene.photo.copy()
    photo[80:144, 241:265] = skimage.data.gravel()[:64, :24] / 255
    image = scene.image(AFFINE, photo)
    result = jd.align.prepare(scene.template, loss=jd.Tukey(3.0))(image, scene.start)
    assert result.success and scene.error(result.matrix, AFFINE) < 0.2
    assert scene.error(aligner(image, scene.start).matrix, AFFINE) > 0.4


def test_a_noisy_match_is_a_success_unless_min_score_is_given(scene, aligner):
    image = scene.image(AFFINE)
    image += 0.3 * np.random.default_rng(0).normal(size=image.shape).astype(np.float32)
    result = aligner(image, scene.start)
    assert result.success and result.score < 0.58 and scene.error(result.matrix, AFFINE) < 1.5
    for limit, status in (0.6, Status.OFF_TARGET), (0.3, Status.CONVERGED):
        result = jd.align.prepare(scene.template, min_score=limit)(image, scene.start)
        assert result.status == status and scene.error(result.matrix, AFFINE) < 1.5


def test_two_noisy_spots_do_not_fix_an_affine_warp(scene):
    spots = sum(np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 8) for x, y in [(70, 55), (84, 60)])
    for pair in np.float32(np.random.default_rng(0).poisson(20 + 60 * spots, (5, 2, 130, 160))):
        assert not jd.align.prepare(pair[0, 30:94, 40:120])(pair[1], scene.start).success


def test_other_forms_of_the_arrays_give_the_same_answer(scene, aligner):
    image = scene.image(AFFINE)
    expected = aligner(image, scene.start).matrix
    for form in (lambda a: a.astype(a.dtype.newbyteorder(">")), pd.DataFrame, np.ma.masked_array):
        result = jd.align.prepare(form(scene.template))(form(image), form(scene.start))
        assert scene.error(result.matrix, expected) < 1e-3


def test_masked_pixels_are_missing_from_either_picture(scene):
    template, image = scene.template.copy(), scene.image(AFFINE)
    template[10:30, 10:30] = image[60:80, 80:100] = 9999
    template, image = (np.ma.masked_equal(picture, 9999) for picture in (template, image))
    result = jd.align.prepare(template)(image, scene.start)
    assert result.success and scene.error(result.matrix, AFFINE) < 0.1 and result.overlap < 0.95


def test_extreme_units_do_not_matter_in_float32(scene):
    for unit in np.float32([1e-20, 1e20]):
        aligner = jd.align.prepare(unit * scene.template)
        result = aligner(unit * (0.6 * scene.image(AFFINE) + 0.2), scene.start)
        assert result.success and scene.error(result.matrix, AFFINE) < 0.1
        np.testing.assert_allclose(result.appearance / np.array([1, unit]), [0.6, 0.2], atol=0.02)


def test_colour_integers_and_grey(colour_scene):
    template, image = (
        np.uint8(255 * a.clip(0, 1)) for a in (colour_scene.template, colour_scene.image(AFFINE))
    )
    aligner = jd.align.prepare(template, levels=1)
    near = AFFINE + [[0, 0, 1], [0, 0, -1], [0, 0, 0]]
    for picture in (jnp.asarray(image), np.uint16(257 * (image @ [0.299, 0.587, 0.114]))):
        result = aligner(picture, near[:2])
        assert result.success and colour_scene.error(result.matrix, AFFINE) < 0.1
        np.testing.assert_allclose(result.appearance, [1, 0], atol=0.03)


def test_coefficients_are_in_the_users_own_basis_even_in_part_view(scene):
    y, x = np.mgrid[:512, :512] / np.float32(100)
    lights = np.stack([3 * x, x + y, np.ones_like(x)])
    truth = np.array([[1, 0, 100.3], [0, 1, 30], [0, 0, 1]])
    image = scene.image(truth, scene.photo + np.tensordot([0.1, -0.2, 0.3], lights, 1))
    aligner = jd.align.prepare(
        scene.template, algorithm="po", appearance=lights[:, 80:144, 185:265]
    )
    result = aligner(image, truth + [[0, 0, 3], [0, 0, -2], [0, 0, 0]])
    assert result.success and result.overlap < 0.8 and scene.error(result.matrix, truth) < 0.1
    np.testing.assert_allclose(result.appearance, [0.1, -0.2, 0.3], atol=0.01)


def test_tracking_goes_on_after_a_lost_frame(scene, aligner):
    truths = [np.array([[1, 0.01 * k, 5 + 9 * k], [0, 1, 30 + 2 * k], [0, 0, 1]]) for k in range(8)]
    frames = [scene.image(truth) for truth in truths]
    frames[3] = np.zeros_like(frames[3])
    results = jd.align.track(aligner, iter(frames), truths[0])
    assert results.success.tolist() == [k != 3 for k in range(8)]
    assert scene.error(results.matrix[-1], truths[-1]) < 0.1
    traced = jax.eval_shape(
        lambda stack: jd.align.track(aligner, stack, truths[0]), np.stack(frames)
    )
    assert traced.matrix.shape == (8, 3, 3)
