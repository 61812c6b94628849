"""The constants of `device.Profile`, measured.

Each measurement is compiled and run once as it is made, and timed when it is called.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mgadmm_jax.base.pytrees import full_precision
from mgadmm_jax.operators import Sparse

from ..timing import repeated
from .runner import VERIFIED, WRONG, Row, Run, accelerators_route

Measurement = Callable[[], float]

PASSES = 20
CHAIN = 20  # kernels, in one pass of a loop
# So many times quicker must a product be, to count as in the cache or as gaining from float32.
GAIN = 1.3
SLOW_FLOAT64 = 8


def measurement(function: Callable[..., Any], *arguments: Any, count: int = 1) -> Measurement:
    """The seconds of `function`, over `count`."""
    program, arguments = jax.jit(full_precision(function)), jax.device_put(arguments)

    def call() -> None:
        jax.block_until_ready(program(*arguments))

    call()
    return lambda: repeated(call)[1] / count


def in_a_loop(step: Callable[..., Any], start: Any, *fixed: Any, count: int) -> Measurement:
    """The seconds of one step, of many in one program: a call from Python takes longer."""

    def loop(start: Any, *fixed: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, value: step(value, *fixed), start)

    return measurement(loop, start, *fixed, count=count)


def _square(order: int, dtype: Any = np.float64) -> np.ndarray:
    """Its spectral radius is about 1."""
    return np.random.default_rng(0).standard_normal((order, order), dtype) / order**0.5


def _product(order: int, dtype: Any = np.float64) -> Measurement:
    """The seconds of one product with a vector."""
    A = _square(order, dtype)
    return in_a_loop(lambda x, A: A @ x, A[0], A, count=PASSES)


def bandwidth(order: int) -> Measurement:
    """Bytes a second: the better of reading a matrix of this order, and of rewriting it."""
    reading, size = _product(order), 8 * order**2
    rewriting = in_a_loop(lambda A: A / 2 + 1, _square(order), count=PASSES)
    return lambda: max(size / reading(), 2 * size / rewriting())


def _launch() -> Measurement:
    def chain(x: Any, A: Any) -> Any:
        return functools.reduce(lambda x, _: A @ x, range(CHAIN), x)

    rotation = np.linalg.qr(_square(16))[0]
    whole = in_a_loop(chain, rotation[0], rotation, count=100)
    return lambda: whole() / CHAIN


def _round_trip() -> Measurement:
    def loop(count: Any) -> Any:
        return jax.lax.while_loop(lambda left: left > 0, lambda left: left - 1, count)

    return measurement(loop, 1000.0, count=1000)


def _gather(order: int) -> Measurement:
    """The seconds for each entry of a sparse product, with eight in a row."""
    rng, rows = np.random.default_rng(0), np.arange(8 * order, dtype=np.int32) // 8
    columns = rng.integers(order, size=len(rows), dtype=np.int32)
    A = Sparse(rows, columns, rng.normal(size=len(rows)) / 8**0.5, (order, order))
    whole = in_a_loop(lambda x, A: A.apply(x), rng.normal(size=order), A, count=PASSES)
    return lambda: whole() / len(rows)


def _first_from_which(holds: dict[int, bool]) -> int:
    """The least size from which on it holds throughout, or else twice the largest."""
    failing = max((size for size, own in holds.items() if not own), default=0)
    return min((size for size in holds if size > failing), default=2 * failing)


def profile(run: Run) -> Row:
    """Orders, the chunk and the check's interval are rules and not costs, and stay as they are."""
    order = 64 if run.quick else 4096
    orders = [32, 128] if run.quick else [round(2 ** (k / 2)) for k in range(16, 27)]
    products = {n**2: (_product(n), _product(n, np.float32)) for n in orders}
    A = _square(order)
    definite = A @ A.T + np.eye(order)
    others = {
        "launch": _launch(),
        "round trip": _round_trip(),
        "multiplication": measurement(jnp.matmul, A, A),
        "float32": measurement(jnp.matmul, *[A.astype(np.float32)] * 2),
        "factorisation": measurement(jnp.linalg.cholesky, definite),
        "eigh": measurement(jnp.linalg.eigh, definite),
        "gather": _gather(64 * order),
    }
    run.wait_until_alone()
    seconds = {name: measure() for name, measure in others.items()}
    times = {size: (double(), single()) for size, (double, single) in products.items()}
    unit = times[max(times)][0] / max(times)
    cached = [n for n, (own, _) in times.items() if GAIN * (own - seconds["launch"]) < n * unit]
    costs = {
        "launch": seconds["launch"] / unit,
        "multiplication": seconds["multiplication"] / order**3 / unit,
        "factorisation": seconds["factorisation"] / order**3 / unit,
        "eigh": seconds["eigh"] / (order**2 * (order + 1500)) / unit,
        "gather": seconds["gather"] / unit,
    }
    with accelerators_route(
        **{name: float(f"{cost:.2g}") for name, cost in costs.items()},
        cache=max(cached, default=min(times)),
        float32_from=_first_from_which({n: own[0] > GAIN * own[1] for n, own in times.items()}),
        slow_float64=seconds["multiplication"] > SLOW_FLOAT64 * seconds["float32"],
    ) as found:
        fields = dataclasses.asdict(found)
    return {
        "outcome": VERIFIED if all(0 < cost < np.inf for cost in costs.values()) else WRONG,
        "GB/s": 8 / unit / 1e9,
        "launch, us": 1e6 * seconds["launch"],
        "round trip, us": 1e6 * seconds["round trip"],
        "profile": fields,
    }
