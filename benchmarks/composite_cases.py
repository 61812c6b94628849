"""Textbook composite problems, each with its data and its one-line statement.

`scale` multiplies the amount of data, or about that.
"""

from collections.abc import Callable
from types import SimpleNamespace as Data

import jax.numpy as jnp
import numpy as np

from mgadmm_jax import Problem, operators, prox
from mgadmm_jax.smooth import LeastSquares, Quadratic

Case = tuple[Data, Problem]


def _sizes(scale: float, *sizes: int) -> list[int]:
    return [max(2, round(size * scale ** (1 / len(sizes)))) for size in sizes]


def trend_filtering(rng: np.random.Generator, scale: float) -> Case:
    (n,) = _sizes(scale, 4000)
    slopes = np.repeat(rng.normal(size=-(-n // 200)), 200)[:n] / 50
    d = Data(b=np.cumsum(slopes) + rng.normal(size=n), weight=100.0, size=n)
    return d, Problem(f=LeastSquares(1, d.b), p=prox.L1(d.weight).of(lambda x: jnp.diff(x, 2)))


def picture(rng: np.random.Generator, side: int) -> np.ndarray:
    """Discs on a ramp, between 0 and 1."""
    u, v = np.indices((side, side)) / side
    image = 0.3 * u
    for across, down, radius, shade in rng.random((12, 4)):
        image = np.where(np.hypot(u - across, v - down) < radius / 4, shade, image)
    return image


def _variation(weight: float, shape: tuple[int, ...]) -> object:
    return prox.GroupNorm(axis=0, weight=weight).of(operators.Gradient(shape))


def denoising(rng: np.random.Generator, scale: float) -> Case:
    side = _sizes(scale, 128, 128)[0]
    d = Data(b=picture(rng, side) + rng.normal(size=(side, side)) / 10, weight=0.1, size=side**2)
    return d, Problem(f=LeastSquares(1, d.b), p=_variation(d.weight, d.b.shape))


def deblurring(rng: np.random.Generator, scale: float) -> Case:
    side, bell = _sizes(scale, 64, 64)[0], np.array([1, 4, 6, 4, 1]) / 16
    kernel, sharp = np.outer(bell, bell), picture(rng, side)
    blurred = np.fft.ifft2(np.fft.fft2(sharp) * np.fft.fft2(kernel, sharp.shape)).real
    d = Data(b=blurred + rng.normal(size=sharp.shape) / 50, kernel=kernel, weight=0.005)
    d.size, blur = side**2, operators.Convolution(kernel, sharp.shape)
    return d, Problem(f=LeastSquares(blur, d.b), p=_variation(d.weight, sharp.shape))


def _regression(rng: np.random.Generator, m: int, truth: np.ndarray) -> Data:
    F = rng.normal(size=(m, len(truth)))
    return Data(F=F, b=F @ truth + rng.normal(size=m), size=len(truth))


def fused_lasso(rng: np.random.Generator, scale: float) -> Case:
    m, pieces = _sizes(scale, 300, 50)
    d = _regression(rng, m, np.repeat(rng.random(pieces) * (rng.random(pieces) < 0.3), 20))
    d.weight, d.fusion = 5.0, 20.0
    penalty = prox.NonNegative() + prox.L1(d.weight) + prox.L1(d.fusion).of(jnp.diff)
    return d, Problem(f=LeastSquares(d.F, d.b), p=penalty)


def group_lasso(rng: np.random.Generator, scale: float) -> Case:
    m, groups = _sizes(scale, 300, 100)
    active = np.repeat(np.arange(groups) % 10 == 0, 10) & (rng.random(10 * groups) < 0.5)
    d = _regression(rng, m, rng.normal(size=10 * groups) * active)
    d.weight, d.grouping, d.length = 10.0, 40.0, 10
    penalty = prox.L1(d.weight) + prox.GroupNorm(np.arange(d.size) // d.length, d.grouping)
    return d, Problem(f=LeastSquares(d.F, d.b), p=penalty)


def quantile_regression(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 2000, 50)
    d = _regression(rng, m, rng.normal(size=n))
    d.F[:, 0], d.quantile = 1, 0.8
    return d, Problem(p=prox.Pinball(d.quantile).of(-d.F, offset=d.b))


def svm(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 2000, 100)
    d = _regression(rng, m, 3 * rng.normal(size=n) / np.sqrt(n))
    d.b, d.size = np.sign(d.b + 0.5), n + 1
    loss = prox.Hinge().of(lambda x: -d.b * (d.F @ x["w"] + x["b"]), offset=1)
    return d, Problem(f={"w": Quadratic(1)}, p=loss, x0={"w": np.zeros(n), "b": 0.0})


def maximum_entropy(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 50, 2000)
    F = np.vstack([np.ones(n), rng.normal(size=(m - 1, n))])
    d = Data(F=F, b=F @ rng.dirichlet(np.full(n, 0.1)), size=n)
    return d, Problem(p=prox.Entropy(), A=d.F, c=d.b)


def unmixing(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 1000, 50)
    F = rng.gamma(0.5, size=(m, n))
    d = Data(F=F, b=1.0 * rng.poisson(F @ (rng.random(n) * (np.arange(n) % 3 == 0))), size=n)
    return d, Problem(p=prox.NonNegative() + prox.Poisson(d.b).of(d.F))


def compressed_sensing(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 128, 512)
    F, truth = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((m, n), (n,)))
    d = Data(F=F, b=F @ (truth * (np.arange(n) % 20 == 0)), size=n)
    return d, Problem(p=prox.L1(), A=d.F, c=d.b)


def completion(rng: np.random.Generator, scale: float) -> Case:
    m, n = _sizes(scale, 30, 30)
    seen = rng.random((m, n)) < 0.5
    b = seen * (rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + rng.normal(size=(m, n)) / 10)
    d = Data(b=b, seen=seen, weight=0.5, size=m * n)
    return d, Problem(f=LeastSquares(operators.Diagonal(seen), b), p=prox.NuclearNorm(d.weight))


CASES: dict[str, Callable[[np.random.Generator, float], Case]] = {
    "trend filtering": trend_filtering,
    "TV denoising": denoising,
    "TV deblurring": deblurring,
    "non-negative fused lasso": fused_lasso,
    "sparse group lasso": group_lasso,
    "quantile regression": quantile_regression,
    "linear SVM": svm,
    "maximum entropy": maximum_entropy,
    "Poisson unmixing": unmixing,
    "complex compressed sensing": compressed_sensing,
    "matrix completion": completion,
}


def case(name: str, scale: float = 1.0, seed: int = 0) -> Case:
    return CASES[name](np.random.default_rng(seed), scale)


def statement(name: str, scale: float) -> Problem:
    return case(name, scale)[1]
