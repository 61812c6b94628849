"""Small JAX functions that together use every rule, with the kinds of their arguments.

An argument is a letter and a shape. f is a float, p a positive one, and w a wild one, which may be
zero, huge, infinite or NaN. c is complex, b boolean, and i a small integer of either sign.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.lax import linalg

from mgadmm_jax.operators.sparse_product import sparse_product

ROWS, COLUMNS = np.array([0, 2, 2, 1, 0], np.int32), np.array([3, 0, 0, 1, 2], np.int32)
CASES = {}


def case(name, function, *arguments):
    CASES[name] = function, arguments


def definite(a):
    return a @ a.conj().mT + jnp.eye(a.shape[-2], dtype=a.dtype)


for shape in ((), (7,)):
    w, f, i, b, c = ((kind, shape) for kind in "wfibc")
    for name in [
        "abs",
        "neg",
        "sign",
        "sqrt",
        "rsqrt",
        "square",
        "floor",
        "ceil",
        "is_finite",
        "exp",
        "expm1",
        "log",
        "log1p",
    ]:
        case(f"{name} {shape}", getattr(lax, name), w)
    for name in ["logistic", "tanh", "atan", "asinh", "cbrt", "erf", "erfc"]:
        case(f"{name} {shape}", getattr(lax, name), w)
    for name in [
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "asin",
        "acos",
        "acosh",
        "atanh",
        "exp2",
        "lgamma",
    ]:
        case(f"{name} {shape}", getattr(lax, name), f)
    for name in [
        "add",
        "sub",
        "mul",
        "div",
        "max",
        "min",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "atan2",
    ]:
        case(f"{name} {shape}", getattr(lax, name), w, w)
    for name in [
        "add",
        "sub",
        "mul",
        "div",
        "rem",
        "max",
        "min",
        "lt",
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
    ]:
        case(f"{name} of integers {shape}", getattr(lax, name), i, i)
    for name in ["shift_left", "shift_right_logical", "shift_right_arithmetic"]:
        case(f"{name} {shape}", getattr(lax, name), i, i)
    for name in ["abs", "conj", "real", "imag", "exp", "log", "sqrt"]:
        case(f"{name} of complex {shape}", getattr(lax, name), c)
    for y in (-3, 0, 1, 2, 5):
        case(f"integer_pow {y} {shape}", lambda x, y=y: lax.integer_pow_p.bind(x, y=y), f)
    for new in (bool, np.int32, np.uint8, np.float32, np.complex64):
        for old in (w, i, b):
            case(f"convert {old} {new}", lambda x, new=new: lax.convert_element_type(x, new), old)
    case(f"logic {shape}", lambda a, b: (~a, a & b, a | b, a ^ b, lax.max(a, b)), b, b)
    case(f"rem, pow {shape}", lambda x, y: (lax.rem(x, y), abs(x) ** y, x ** y.astype(int)), f, f)
    case(f"round {shape}", lambda k: (lax.round(k / 2), jnp.round(k / 2)), i)
    case(f"nextafter {shape}", lambda x, y: lax.nextafter(x, y) - x, f, f)
    case(f"log2 {shape}", jnp.log2, w)
    case(f"clamp {shape}", lax.clamp, w, w, w)
    case(f"complex {shape}", lax.complex, f, f)
    case(f"where {shape}", jnp.where, b, w, w)
    case(f"select_n {shape}", lambda k, *x: lax.select_n(abs(k) % 3, *x), i, f, f, f)
    case(f"bitcast {shape}", lambda x: lax.bitcast_convert_type(x.astype("f4"), "i4"), f)
    case(f"gradient {shape}", jax.grad(lambda x: jnp.sum(x * jnp.sin(x))), f)

cube, matrix, vector = ("f", (3, 4, 5)), ("f", (4, 5)), ("f", (5,))
case("broadcast", lambda x: lax.broadcast_in_dim(x, (4, 3, 5), (0, 2)), matrix)
case("large broadcast", lambda x: jnp.broadcast_to(x, (1000, 5)) * 2 + 1, vector)
case("reshape", lambda x: (x.reshape(6, 10), lax.reshape(x, (60,), (2, 0, 1))), cube)
case("squeeze", lambda x: (x[1], x[1, 2, 3], x[:, None]), cube)
case("transpose", lambda x: (x.transpose(1, 2, 0), x[::-1, :, ::-1], x[1:, ::2, 1:4]), cube)
case("join", lambda x: (jnp.concatenate([x, x], 1), jnp.stack([x, -x]), jnp.stack([x], 2)), matrix)
case("part", lambda x: (jnp.unstack(x), jnp.unstack(x, axis=1), jnp.split(x, [1, 3], 1)), matrix)
case("tile", lambda x: jnp.tile(x, (2, 3)), matrix)
case("pad", lambda x, v: lax.pad(x, v, [(1, 2, 1), (-1, 2, 0), (2, -3, 2)]), cube, ("f", ()))
case("empty", lambda x: lax.empty((2, 3), x.dtype).astype(bool) | True, vector)
case("iota", lambda x: x * lax.broadcasted_iota(x.dtype, x.shape, 1), cube)

index, indices, table = ("i", ()), ("i", (6,)), ("i", (4, 2))
case("dynamic_slice", lambda x, j, k: lax.dynamic_slice(x, (j, k), (2, 3)), matrix, index, index)
case("dynamic_update", lambda x, k: lax.dynamic_update_slice(x, -x[:2], (k, k)), matrix, index)
for mode in ("clip", "fill"):
    case(f"take {mode}", lambda x, k, m=mode: jnp.take(x, k, 1, mode=m), cube, table)
    case(f"pairs {mode}", lambda x, k, m=mode: x.at[k, :, k[::-1]].get(mode=m), cube, indices)
    case(f"along {mode}", lambda x, k, m=mode: jnp.take_along_axis(x, k, 1, mode=m), matrix, table)
    for name in ("add", "subtract", "multiply", "min", "max"):
        case(
            f"scatter {name} {mode}",
            lambda x, k, v, m=mode, n=name: getattr(x.at[:, k], n)(v, mode=m),
            *(cube, indices, ("f", (3, 6, 5))),
        )
    case(f"set {mode}", lambda x, k, m=mode: x.at[k, 1:3].set(7, mode=m), matrix, indices)
windows = jax.vmap(lambda x, k: lax.dynamic_slice(x, (k,), (2,)))
case("batched windows", windows, matrix, ("i", (4,)))
case("their gradient", jax.grad(lambda x, k: (windows(x, k) ** 2).sum()), matrix, ("i", (4,)))
case("segments", lambda x, k: jax.ops.segment_sum(x, k, 3), ("f", (6,)), indices)
case("no index", lambda x: x[np.zeros(0, int)], matrix)

for name in ("sum", "prod", "max", "min", "argmax", "argmin"):
    case(name, lambda x, n=name: (getattr(jnp, n)(x, 1), getattr(jnp, n)(x)), ("w", (3, 4)))
for name in ("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"):
    case(name, lambda x, n=name: (getattr(lax, n)(x, 1), getattr(lax, n)(x, 0, True)), matrix)
case("any and all", lambda x: (x.any(0), x.all(1), x.sum()), ("b", (2, 2)))
case("of nothing", lambda x: (lax.reduce_max(x, (0,)), x.sum()), ("f", (0,)))
case("sort", lambda x: (jnp.sort(x, 0), jnp.argsort(x), jnp.argsort(-x)), ("w", (5, 6)))
case("two keys", lambda a, b, x: lax.sort((a, b, x), num_keys=2), indices, indices, ("f", (6,)))
case("searchsorted", lambda x, v: jnp.searchsorted(jnp.sort(x), v), ("w", (9,)), ("w", (4,)))
case("to the right", lambda x: jnp.searchsorted(jnp.sort(x), x, "right"), ("w", (9,)))

for spec, shapes in {
    "i,i": [(3,), (3,)],
    "ij,j": [(2, 3), (3,)],
    "i,ij": [(2,), (2, 3)],
    "ji,kj": [(3, 2), (4, 3)],
    "i,j": [(2,), (3,)],
    "ijk,kjl": [(2, 3, 4), (4, 3, 2)],
    "ibj,jkb->bik": [(2, 3, 4), (4, 5, 3)],
    "bi,bi->b": [(2, 3), (2, 3)],
}.items():
    case(spec, lambda a, b, spec=spec: jnp.einsum(spec, a, b), *(("f", s) for s in shapes))
case("wider product", lambda k: jnp.dot(k, k, preferred_element_type="f4"), indices)
for kind in "fc":
    square = kind, (2, 4, 4)
    case(f"cholesky {kind}", lambda a: linalg.cholesky(definite(a)), square)
    case(f"eigh {kind}", lambda a: (lambda v, w: (w, abs(v)))(*linalg.eigh(definite(a))), square)
    case(
        f"svd {kind}", lambda a: list(map(abs, linalg.svd(a, full_matrices=False))), (kind, (5, 3))
    )
    case(f"qr {kind}", lambda a: list(map(abs, linalg.qr(a, full_matrices=False))), (kind, (5, 3)))
    case(f"lu {kind}", linalg.lu, square)
    case(f"solve {kind}", lambda a, b: jnp.linalg.solve(definite(a), b), square, square)
    for k in range(32):
        names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
        options = {name: bool(k >> bit & 1) for bit, name in enumerate(names)}
        if kind == "c" or not options["conjugate_a"]:
            case(
                f"triangular {kind} {k}",
                lambda a, b, o=options: linalg.triangular_solve(definite(a), b, **o),
                *(square, square),
            )
case("one half", lambda a: linalg.eigh(a, lower=False, symmetrize_input=False)[1], ("f", (4, 4)))
case("singular values", lambda a: linalg.svd(a, compute_uv=False), cube)
case("indefinite", lambda a: linalg.cholesky(jnp.stack([definite(a), -definite(a)])), matrix)
case("eigh of NaN", lambda a: jnp.isnan(linalg.eigh(definite(a) * np.nan)[1]).any(), matrix)
case("fft", lambda x: (jnp.fft.fft2(x), jnp.fft.ifft(x)), ("c", (2, 3, 4)))
case("real fft", lambda x: (y := jnp.fft.rfft2(x), jnp.fft.irfft2(y, (4, 5))), cube)


def product(values, x):
    return sparse_product(values, ROWS, COLUMNS, x, 3)


case("sparse", lambda v, x: (product(v, x), product(v, x[:, 0])), vector, matrix)
case("sparse, batched", jax.vmap(product, (None, 1)), vector, matrix)
case("sparse, own values", jax.vmap(product, (0, None)), matrix, ("f", (4,)))
case("sparse, gradient", jax.grad(lambda *a: (product(*a) ** 2).sum(), (0, 1)), vector, matrix)


def halvings(x):
    return lax.while_loop(lambda c: c[0].sum() > 0.1, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


def large_loop(x):
    """With large arrays that depend on the loop, and others that do not."""
    wide = jnp.tile(x, 1000)
    return lax.fori_loop(0, 3, lambda _, c: jnp.sin(c) * (2 * wide + 1) + jnp.cos(wide), wide)


case("while", halvings, ("p", (3,)))
case("batched while", jax.vmap(halvings), ("p", (4, 3)))
case("large loop", large_loop, vector)
case("scan", lambda x, v: lax.scan(lambda c, r: (c * r + v, c), v, x, reverse=True), matrix, vector)
case("switch", lambda k, x: lax.switch(k, [jnp.sin, jnp.cos, lambda a: a * x], x), index, vector)
case("platform", lambda x: lax.platform_dependent(x, cuda=jnp.sin, cpu=jnp.cos), vector)
case("calls", lambda x: jax.checkpoint(jax.nn.softplus)(lax.stop_gradient(x.copy())), vector)
case("barrier", lambda x: lax.optimization_barrier((x, 2 * x)), vector)

case("zero times NaN", lambda a, b: (a * np.nan) @ (0 * b), ("f", (2, 1)), ("f", (1,)))
case(
    "NaN in the other half",
    lambda a: linalg.eigh(a.at[0, 3].set(np.nan), symmetrize_input=False)[1],
    ("f", (4, 4)),
)
