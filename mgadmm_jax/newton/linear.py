"""Newton's linear system: the Hessian of f at a point, plus K'WK, plus a ridge."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from ..base.device import Profile
from ..base.pytrees import Array, epsilon, pytree, static, stored_by_rows
from ..base.tangents import symmetric_jacobian
from ..linsys.choice import choose_solver, factor_cost, for_newton
from ..linsys.dense import Cholesky, DenseSolver
from ..linsys.iterative import IterativeSolver, conjugate_gradients
from ..linsys.rows import RowSolver
from ..linsys.sparse import SparseSolver
from ..linsys.system import Factor, Hessian, LinearSolver, System
from ..operators.matrices import Sparse, product_cost
from ..operators.operator import Operator, Triplets
from ..operators.spectrum import LinearMap
from ..operators.stacked import extracted
from ..operators.structured import Gram
from ..problem.form import Block
from ..problem.structure import has_sparse_step, long_rows
from ..prox.curvature import Curvature
from ..smooth.losses import Loss
from ..smooth.parts import parts_of
from .standard import Standard, Units

SHARPENING_STEPS = 6
SHARP_TOLERANCE = 1e-4
USUAL_CG_STEPS = 100
CG_STEPS_BESIDE_A_FACTOR = 30
# The cost of a sparse factorisation and of the rest of a step, in iterations.
SPARSE_COST = 10
LEAST_COST = 5
KERNELS_PER_ITERATION = 25
# Without pivoting, the ridge must be this many machine precisions of the diagonal of K'WK.
LEAST_RIDGE = 500
# After a failed attempt of a reliable solver, (17) gets only this share of its time.
TIME_SHARE = 0.25
# With few rows, (17) slows down as it goes, and needs about this many times what is forecast.
WIDE_SHORTFALL = 8
FULL_CHUNK_ORDER = 300
SMALLEST_CHUNK = 8


class HessianAt(Hessian):
    """The Hessian of f at a point, without what f has of K u."""

    point: Array

    def __init__(
        self, problem: Standard, units: Units, x: Array, dense: Array | None = None
    ) -> None:
        self.block: Block = problem.form.blocks(problem.form.x)[0]
        self.point, self._estimate, self._dense = x, units.curvature, dense
        smooth, self._quadratic = self.block.smooth, self.block.smooth.traits.quadratic
        self.has_exact_entries = self._quadratic and not self.block.side.bounds_curvature
        self._product: LinearMap = smooth.majorize
        if self._quadratic:
            self.gradient = jax.grad(smooth.value)(x)
        else:
            self.gradient, self._product = symmetric_jacobian(jax.grad(smooth.value), x)

    def apply(self, direction: Array) -> Array:
        return self._product(direction)

    def diagonal(self) -> Array:
        return self._estimate

    def matrix(self) -> Array:
        if self._dense is not None:
            return self._dense
        return self.block.own_curvature_matrix() if self._quadratic else super().matrix()

    def entries(self) -> tuple[list[Triplets], Operator | None]:
        """The majorizer's, with each row of a loss's F weighed by its second derivative here."""
        squares, factor = super().entries()
        return squares, self._weighed_factor if factor is not None else None

    def unstructured(self) -> Array | None:
        known = self.block.side.sparse_curvature
        if self.has_exact_entries:
            return None
        if known is None or not known.completes or self.block.side.bounds_curvature:
            return self._estimate
        ones, factor = jnp.ones_like(self.point), self._weighed_factor
        return self.apply(ones) - known.square.apply(ones) - factor.adjoint(factor.apply(ones))

    @functools.cached_property
    def _weighed_factor(self) -> Sparse:
        factor, shares = self.block.side.sparse_curvature.factor, []  # type: ignore[union-attr]
        if self._quadratic or not factor.stored:
            return factor
        for part in parts_of(self.block.smooth, self.point.shape):
            if isinstance(part.operator, Gram) and part.operator.F.diagonal is None:
                x, term = extracted(self.point, part.start, part.shape), part.term
                share = jnp.ones(part.operator.F.image(x.shape), x.dtype)
                if isinstance(term, Loss):
                    share = (
                        term.second_derivative(term.predictor(term.F.apply(x)))
                        / term.curvature_bound
                    )
                shares.append(share.ravel())
        roots = jnp.sqrt(jnp.concatenate(shares))
        return dataclasses.replace(factor, values=factor.values * roots[factor.rows])


def multiplier_jacobian(
    problem: Standard, v: Array, penalty: Array, entries: bool
) -> tuple[Curvature, LinearMap | None]:
    """W = dz / dv: its `entries` if they are wanted, and its product unless it is diagonal."""
    squared = problem.B**2
    if not v.size:
        return Curvature(v), None
    weights = Curvature(penalty, exact=False)
    if entries or problem.h.entrywise:
        weights = problem.h.curvature(-v / problem.B, 1 / (penalty * squared)).times(1 / squared)
    if problem.h.entrywise:
        return weights, None
    return weights, symmetric_jacobian(lambda v: problem.split(v, penalty)[1], v)[1]


def _gram_through_cones(problem: Standard, v: Array, penalty: Array) -> Array | None:
    """K'WK, where K is dense and h is a product of cones."""
    rows = problem.K.as_array()
    normal = None if rows is None else problem.h.normal_parts(-v / problem.B, rows)
    if rows is None or normal is None:
        return None
    return stored_by_rows(rows.T * penalty) @ stored_by_rows(normal)


def with_image_curvature(problem: Standard, system: System, image: Array) -> System:
    """The system with the Hessian of what f has of K u, which is diagonal."""
    term = problem.form.x.of_image
    if not term.terms:
        return system
    curvature = jax.jvp(jax.grad(term.value), (image,), (jnp.ones_like(image),))[1]
    return dataclasses.replace(system, weights=Curvature(system.weights.diagonal + curvature))


@pytree
class NewtonSolver:
    """The `LinearSolver` for a problem's Newton systems, and what a step costs with it."""

    linear: LinearSolver
    profile: Profile
    spectral: bool = static()  # whether the prox needs eigenvalues

    @classmethod
    def of(cls, problem: Standard, profile: Profile, single: bool = False) -> "NewtonSolver":
        """A `single` problem is one that is no member of a batch, and will not become one."""
        block = problem.form.blocks(problem.form.x)[0]
        spectral = bool(problem.h.decompositions(problem.form.c.shape))
        return cls(choose_solver(block, profile, False, single), profile, spectral)

    @property
    def dense(self) -> bool:
        return isinstance(self.linear, DenseSolver)

    @property
    def direct(self) -> bool:
        return isinstance(self.linear, DenseSolver | SparseSolver | RowSolver)

    @property
    def can_confirm(self) -> bool:
        """Whether the decrement test is affordable."""
        return self.direct or (isinstance(self.linear, IterativeSolver) and not self.spectral)

    @property
    def reliable(self) -> bool:
        """Whether a stalled attempt tends to recover: with factors, and without eigenvalues."""
        return self.direct and not self.spectral

    def system(
        self, problem: Standard, hessian: Hessian, v: Array, penalty: Array, ridge: Array
    ) -> System:
        """Newton's system at this penalty, where the prox has the argument v."""
        weights, product = multiplier_jacobian(problem, v, penalty, not self.dense)
        gram = functools.partial(_gram_through_cones, problem, v, penalty)
        system = System(hessian, problem.K, weights, ridge, product, gram)
        if self.dense:
            return system
        least = LEAST_RIDGE * epsilon(ridge) * (system.coupling_diagonal() + hessian.diagonal())
        return dataclasses.replace(system, ridge=ridge + least)

    def factorise(self, system: System, tolerance: float = 0.0, few_rows: bool = False) -> Factor:
        """`tolerance` is for conjugate gradients, which a factor of inexact entries needs too."""
        return for_newton(self.linear, system, tolerance, few_rows).factorise(system)

    def sharpened(self, system: System, factor: Factor, ridge: Array, right: Array) -> Array:
        """The solution with just this ridge, and with curvature that the factor has rounded off."""
        exact = dataclasses.replace(system, ridge=ridge)
        if isinstance(factor, Cholesky) and not system.hessian.block.has_stated_hessian:
            root = factor.sharp_inverse_root(exact.apply)
            return (root @ right) @ root
        solver = IterativeSolver(SHARP_TOLERANCE, SHARPENING_STEPS)
        return conjugate_gradients(
            exact.apply, functools.partial(factor.solve, system), right, solver
        )

    def constant_hessian(self, problem: Standard) -> Array | None:
        """f's Hessian as a dense matrix, if all steps can share that and the data lacks it."""
        block = problem.form.blocks(problem.form.x)[0]
        shared = self.dense and block.smooth.traits.quadratic and block.stored_curvature is None
        return block.own_curvature_matrix() if shared else None

    def step_cost(self, problem: Standard, iteration: float) -> int:
        """The cost of a Newton step, in iterations that each have this cost."""
        x, (size,), profile = problem.form.x, problem.form.x.shapes[0], self.profile
        sides = problem.h.decompositions(problem.form.c.shape)
        spectral = sum(8 * profile.multiplication * rows * order**2 for rows, order in sides)
        if isinstance(self.linear, SparseSolver) and has_sparse_step(x, profile):
            return SPARSE_COST + CG_STEPS_BESIDE_A_FACTOR * bool(sides)
        if self.direct:
            work = factor_cost(self.linear, problem.form.blocks(x)[0], profile)
            work += spectral * (size if self.dense else CG_STEPS_BESIDE_A_FACTOR)
        else:
            vectors = 10 * (size + problem.form.c.size) + 10 * profile.launch
            products = product_cost((problem.K, x.smooth), profile)
            work = USUAL_CG_STEPS * (products + spectral + vectors)
        return LEAST_COST + int(work / (iteration + KERNELS_PER_ITERATION * profile.launch / 5))

    def attempt_cost(self, steps: int, step_cost: int) -> int:
        """The iterations that must be forecast before an attempt of so many steps pays."""
        return steps * step_cost // (WIDE_SHORTFALL if isinstance(self.linear, RowSolver) else 1)

    def rest_after(self, step_cost: int) -> float:
        """The iterations that (17) gets for each step of a failed attempt."""
        return step_cost * (TIME_SHARE if self.reliable else 1)

    def limiting(self, problem: Standard) -> Profile:
        """The profile with chunks small enough to hold a dense factor for each member."""
        profile = self.profile
        if not isinstance(self.linear, DenseSolver | RowSolver):
            return profile
        x, itemsize = problem.form.x, problem.form.c.dtype.itemsize
        order = x.shapes[0][0] if self.dense else long_rows(x) or 1
        rows = problem.K.stored if self.dense else order * x.shapes[0][0]
        by_order = int(profile.chunk * (FULL_CHUNK_ORDER / order) ** 2)
        # Each member weighs the rows in a copy of its own.
        by_memory = profile.workspace // (itemsize * (rows + order**2))
        chunk = max(min(by_order, by_memory), SMALLEST_CHUNK)
        return dataclasses.replace(profile, chunk=min(chunk, profile.chunk))
