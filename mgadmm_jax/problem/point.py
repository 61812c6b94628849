"""The solution of a `Problem`."""

from ..base.pytrees import Data, Tree, pytree


@pytree
class Point:
    """A primal-dual point of (1), with 0 in dp(x) + grad f(x) + A'z and likewise for y.

    `x` and `y` are arrays, tuples of them for several blocks, or pytrees like `x0`. `y` is None
    without a y, and `z` is None without a constraint. Where the library has split p or q, `duals`
    has a subgradient for each block that it added: first one for each `term.of(K)`, as written and
    of the shape of K x, and then those of terms on x itself. In a warm start, None stands for zero.

    >>> Point(x=[1.0, 2.0]).z is None
    True
    """

    x: Tree = None
    y: Tree = None
    z: Data = None
    duals: Tree = None
