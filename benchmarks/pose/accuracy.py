"""Camera pose by the protocol of Xiong and De la Torre (2015, section 4.2), beside OpenCV."""

import itertools
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import jaxdescent as jd
from benchmarks.common import compiled, data_dir, interleaved, parser, print_table, timed
from benchmarks.pose.peers import OPENCV, opencv, posit
from jaxdescent.study.pose_problem import cube_residual

FOCAL, NOISE, STAGES = 1000, 2, 10
CAMERA = np.array([[FOCAL, 0, 500], [0, FOCAL, 500], [0, 0, 1.0]])
HOME = np.array([0, 0, 2000])
HEADER = ["Method", "Rotation (°)", "Translation (mm)", "Success", "µs a pose", "Compile (s)"]


def load_object(name):
    if name == "cube":
        return np.array(list(itertools.product((-100.0, 100.0), repeat=3)))
    return np.loadtxt(data_dir() / "pose" / f"{name}_mm.csv", delimiter=",", skiprows=1)


def grid(degrees, millimetres, count, rng):
    """Angles and translations at these spacings: all of them, or a sample of `count`."""
    angles, shifts = np.arange(-60, 61, degrees), np.arange(-400, 401, millimetres)
    poses = np.stack(np.meshgrid(*[angles] * 3, *[shifts] * 3), axis=-1).reshape(-1, 6)
    poses = rng.permutation(poses)[:count]
    return np.radians(poses[:, :3]), (poses[:, 3:] + HOME).astype(float)


def matrices(angles):
    return Rotation.from_euler("xyz", np.asarray(angles, float)).as_matrix()


def photograph(points, angles, translations, rng):
    placed = points @ matrices(angles).swapaxes(1, 2) + translations[:, None]
    pixels = FOCAL * placed[..., :2] / placed[..., 2:] + CAMERA[:2, 2]
    return pixels + rng.normal(0, NOISE, pixels.shape)


def normalised(pixels):
    return (pixels - CAMERA[:2, 2]).swapaxes(-1, -2) / FOCAL


def paper_methods(points, training, rng):
    """The cascades as the paper has them: Euler angles, octants, and the plain residual."""
    start = jnp.array([0, 0, 0, *HOME / 1000])
    solutions = np.hstack([training[0], training[1] / 1000])
    seen = normalised(photograph(points, *training, rng))
    data = np.broadcast_to(start, solutions.shape), solutions, seen
    for name, partition in ("SDM", None), ("Global SDM", jd.sdm.ParameterSigns([0, 1, 2])):
        cascade = jd.sdm.fit(cube_residual, *data, stages=STAGES, partition=partition)

        def method(pixels, cascade=cascade):
            return jd.least_squares(cube_residual, start, normalised(pixels), method=cascade)

        yield f"{name}, as in the paper", method


def learned(points, training):
    poses = matrices(training[0]), training[1]
    settings = {
        "learn: SDM": {"regions": 1, "polish": False, "stages": STAGES},
        "learn: Global SDM": {"regions": 8, "polish": False, "stages": STAGES},
        "learn: Global SDM→LM": {"regions": 8},
    }
    key, noise = jax.random.key(0), NOISE / FOCAL
    return {
        name: jd.pose.learn(points, key=key, poses=poses, noise=noise, **options)
        for name, options in settings.items()
    }


def errors(rotations, translations, truth):
    """Mean ± deviation over every pose, whether or not its method calls it a success."""
    gaps = np.asarray(rotations, float) @ matrices(truth[0]).swapaxes(1, 2)
    angles = np.degrees(Rotation.from_matrix(gaps).magnitude())
    distances = np.linalg.norm(translations - truth[1], axis=1)
    return [f"{values.mean():.4g} ± {values.std():.3g}" for values in (angles, distances)]


def our_row(method, pixels, truth):
    program, compile_seconds = compiled(jax.vmap(method), pixels := jnp.asarray(pixels))
    found, seconds = timed(program, pixels, repeats=3)
    if isinstance(found, jd.pose.Pose):
        pose = found.rotation, found.translation
    else:
        pose = matrices(found.x[:, :3]), 1000 * found.x[:, 3:]
    speed = f"{1e6 * seconds / len(pixels):.1f}", f"{compile_seconds:.1f}"
    return (
        [*errors(*pose, truth), f"{np.mean(found.success):.2%}", *speed],
        found,
        partial(program, pixels),
    )


def operations(estimator, steps):
    """About how many multiplications and additions a polished pose takes."""
    stages, regions, parameters, features = estimator.cascade.weights.shape
    points = len(estimator.points)
    summary = points * (12 * features + 60)
    cascade = regions * ((stages + 1) * (24 * features + 30) + stages * 2 * parameters * features)
    polish = (steps - stages + 1) * (points * (4 * 7 * 7 + 70) + 3 * parameters**3)
    return summary + cascade + polish + 100 * points


def compare_on(name, flags):
    points, rng = load_object(name), np.random.default_rng(0)
    truth = grid(7, 170, flags.test, rng)
    pixels = photograph(points, *truth, rng)
    training = grid(10, 200, flags.train, rng)

    begin = time.perf_counter()
    estimators = learned(points, training)
    print(
        f"{name}: {len(points)} points, {len(pixels)} test poses, {jnp.zeros(()).dtype}; three "
        f"estimators trained on {len(training[0])} poses in {time.perf_counter() - begin:.0f} s\n"
    )
    methods = dict(paper_methods(points, training, rng)) if name == "cube" and flags.paper else {}
    methods |= {title: lambda view, e=e: e(view, CAMERA) for title, e in estimators.items()}
    methods["jd.pose.solve"] = lambda view: jd.pose.solve(points, view, CAMERA)
    rows, results, runs = [], {}, {}
    for title, method in methods.items():
        row, results[title], runs[title] = our_row(method, pixels, truth)
        rows.append([title, *row])

    peers = {"POSIT (NumPy)": lambda: posit(points, pixels, CAMERA)}
    peers |= {title: lambda f=f: opencv(points, pixels, CAMERA, f) for title, f in OPENCV.items()}
    for title, peer in peers.items():
        pose, seconds = timed(peer, repeats=1)
        rows.append([title, *errors(*pose, truth), "", f"{1e6 * seconds / len(pixels):.1f}", ""])
    print_table(HEADER, rows)

    polished, peer = "learn: Global SDM→LM", "OpenCV SQPnP"
    runs = {polished: runs[polished], "solve": runs["jd.pose.solve"], peer: peers[peer]}
    seconds = {title: best for title, (_, best) in interleaved(runs, 3).items()}
    print_table(
        ["Taking turns", "µs a pose", "Speed over SQPnP's"],
        [
            [title, f"{1e6 * spent / len(pixels):.1f}", f"{seconds[peer] / spent:.2f}×"]
            for title, spent in seconds.items()
        ],
    )
    work = operations(estimators[polished], float(results[polished].steps.mean()))
    print(f"Global SDM→LM takes about {work / 1000:.0f} thousand operations a pose.\n")


def main():
    flags = parser(__doc__)
    objects = ["cube", "face", "body"]
    flags.add_argument("--objects", nargs="+", choices=objects, default=objects)
    flags.add_argument("--test", type=int, default=5000, help="poses from the grid of 729,000")
    flags.add_argument("--train", type=int, default=274_625, help="poses from the grid of 274,625")
    flags.add_argument("--no-paper", dest="paper", action="store_false", help="skip the first rows")
    flags.add_argument("--float64", action="store_true", help="as OpenCV computes")
    flags = flags.parse_args()
    if flags.quick:
        flags.objects, flags.test, flags.train, flags.paper = ["cube"], 500, 4000, False
    jax.config.update("jax_enable_x64", flags.float64)
    for name in flags.objects:
        compare_on(name, flags)


if __name__ == "__main__":
    main()
