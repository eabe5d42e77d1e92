"""Each hot loop, against the bandwidth, matrix-multiply or FFT rate measured beside it.

Bytes and operations are counted from the algebra, so all else that a loop does counts against it.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import imagereg as ir
from benchmarks.common import main, print_table
from benchmarks.sblf import read_amygdala
from imagereg.inference.chains import chain_keys, run_chunk
from imagereg.inference.sampler import initial_state
from imagereg.inference.variational import run_updates
from imagereg.models.lasir import sem
from imagereg.models.lasir.program import standardised
from imagereg.models.splines.bootstrap import largest_cosines
from imagereg.models.stcar import cavi, ep, tuning
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.scalar_on_image.likelihood import reduce_scalar_outcome
from imagereg.runtime.arrays import to_device
from imagereg.runtime.devices import precision


def fastest(function, repeats=5):
    """The least seconds of several calls, the first of which may compile."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times)


def bandwidth():
    """Bytes a second of the best of three reads of a gigabyte."""
    matrix, vector = np.ones((4096, 32768)), np.ones(32768)
    reads = (lambda: matrix @ vector, lambda: vector[:4096] @ matrix, matrix.max)
    return matrix.nbytes / min(map(fastest, reads))


def matmul_rate(dtype):
    """Operations a second of BLAS on large square matrices."""
    matrix = np.ones((2000, 2000), dtype)
    return 2 * 2000**3 / fastest(lambda: matrix @ matrix)


def fft_rate(shape):
    """Real transforms a second, in float32."""
    there_and_back = jax.jit(lambda x: jnp.fft.irfftn(jnp.fft.rfftn(x), shape))
    field = jnp.ones(shape, jnp.float32)
    return 2 / fastest(lambda: there_and_back(field), 50)


def row(loop, seconds, work, limit, unit):
    size = {"GB/s": 1e9, "GFLOP/s": 1e9, "FFTs/s": 1}[unit]
    rates = {"rate": work / seconds / size, "limit": limit / size, "unit": unit}
    return {"loop": loop, "ms": 1e3 * seconds} | rates | {"share": f"{work / seconds / limit:.0%}"}


def sweeps(sampler, data, number):
    """The seconds of a sweep of one chain after a short warm-up, and the sweeps' statistics."""
    data, keys = to_device(data), chain_keys(0, 1)
    states = jax.jit(jax.vmap(lambda key, data: initial_state(sampler, key, data), (0, None)))(
        keys, data
    )
    states, _ = run_chunk(sampler, number, keys, states, data, 0, number, number)

    def run():
        return run_chunk(sampler, number, keys, states, data, number, number, number)

    return fastest(run, 3) / number, run()[1].stats


def stcar(_):
    """Scalar-on-image with n 1,000 and 47,952 voxels, whose matrix is larger than any cache."""
    study = ir.simulate.stcar_scalar_on_image(1000, shape=(36, 36, 37), pattern="blobs").study
    model = ir.STCAR("outcome ~ image", threshold=0.3, scale=0.2, correlation=0.9, nugget=0.0)
    entries, rows = study.images["image"].size, []
    with precision("float64"):
        fitting = model._problem(study)
        problem, solved = fitting._placed, fitting._ep.state
        held = problem.likelihood.images.nbytes
        starts = {"EP": (ep, solved), "CAVI": (cavi, cavi.init(solved, problem))}
        for name, (module, state) in starts.items():
            arguments = (module.update, state, problem, 0, 10, 0.0)
            seconds = fastest(lambda given=arguments: run_updates(*given), 3) / 10
            rows.append(row(f"{name}, two passes", seconds, 2 * held, bandwidth(), "GB/s"))
        seconds = sweeps(*fitting.sampler(), 5)[0]
        rows.append(row("Gibbs, five passes", seconds, 40 * entries, bandwidth(), "GB/s"))
    with precision("float32"):
        folds = reduce_scalar_outcome(fitting._split, 1, fitting.family)[1]
        problem, folds = to_device((fitting.inputs, {"rows": folds}))
        candidates = Hyper(*(np.tile(value, (9, 1, 1)) for value in problem.hyper))
        states = tuning._initial_states(problem, folds)
        seconds = fastest(lambda: tuning.score(problem, folds, candidates, states, 10), 2) / 10
    work = 4 * 45 * entries
    rows.append(row("Tuning, 45 fits", seconds, work, matmul_rate(np.float32), "GFLOP/s"))
    print_table(rows)


def ping(_):
    """A sweep in the paper's image-on-scalar and scalar-on-image designs."""
    designs = {
        ir.PING("image ~ time", noise="sampled", padding=4): ir.simulate.ping_image_on_scalar,
        ir.PING("outcome ~ image"): ir.simulate.ping_scalar_on_image,
    }
    with precision("float64"):
        bound = [model._problem(d().study).sampler() for model, d in designs.items()]
        (spectral, stats), (scalar, _) = sweeps(*bound[0], 5), sweeps(*bound[1], 50)
    # Six for an iteration of a solve, and eight for each of 100 Hamiltonian steps.
    transforms, shape = (
        6 * float(stats["solver_iterations"].mean()) + 800,
        bound[0][1].prior.space.shape,
    )
    n, sites = bound[1][1].images.shape[1:]
    # For each of three components: the design's transform, its Gram matrix and a Cholesky factor.
    work = 3 * (4 * n * sites**1.5 + 2 * n**2 * sites + n**3 / 3)
    print_table(
        [
            row("Image outcome", spectral, transforms, fft_rate(shape), "FFTs/s"),
            row("Scalar outcome", scalar, work, matmul_rate(float), "GFLOP/s"),
        ]
    )


def sblf(_):
    """A sweep on the amygdala sample, with K = 9 and 81 knots."""
    study, is_train = read_amygdala()
    model = ir.SBLF("outcome ~ image", factors=9, knots=81, bandwidth=0.1, prior="paper")
    with precision("float64"):
        sampler, data = model._problem(study.subset(is_train)).sampler()
        seconds = sweeps(sampler, data, 250)[0]
    _, n, knots = data.images.shape
    selection = data.moves.flips * (2 * n**2 * knots + n**3 / 3 + 9 * n**2)
    work = selection + 2 * n * knots * 6 * 9
    print_table([row("Sweep", seconds, work, matmul_rate(float), "GFLOP/s")])


def lasir(_):
    """The projection of the cube's images, and an iteration of 20 starts."""
    study = ir.simulate.lasir_cube().study
    model, rng = (
        ir.LASIR("image ~ x", controls="z", site="site", degree=12),
        np.random.default_rng(0),
    )
    problem, images = model._problem(study).inputs, study.images["image"]
    projection = fastest(lambda: problem.basis.project(images))
    with precision("float64"):
        data = standardised(problem, np.ones((len(study), 1)))
        given = to_device(
            (data, sem.starting_labels(rng, data, 3, 20), rng.random((20, 2, len(study))))
        )
        iteration = fastest(lambda: sem.search(3, False, *given, 4)) / 4
    limit = matmul_rate(float)
    # Each of three axes goes from 25 voxels to 13 functions.
    work = 2 * 13 * images.size * (1 + 13 / 25 + (13 / 25) ** 2)
    print_table(
        [
            row("Projection", projection, work, limit, "GFLOP/s"),
            row("Stochastic EM", iteration, 4 * 20 * 6 * problem.scores.size, limit, "GFLOP/s"),
        ]
    )


def splines(_):
    """A block of the corridor's bootstrap: 2,000 resamples, n 50, three maps and 512 pixels."""
    multipliers, fields = jnp.ones((2000, 50)), jnp.ones((3, 50, 512))
    seconds = fastest(lambda: largest_cosines(multipliers, fields), 20)
    print_table([row("Bootstrap", seconds, 4000 * fields.size, matmul_rate(np.float32), "GFLOP/s")])


if __name__ == "__main__":
    main([stcar, ping, sblf, lasir, splines])
