"""The jobs, by name and in their order."""

from functools import partial

from mgadmm_jax.base import device

from .. import datasets, report, wide_cases
from . import choices, constants, large, models, races
from .runner import CRASHED, SKIPPED, TIMED_OUT, UNSOLVED, VERIFIED, WRONG, Job, Row, Run

# A peer's failure is a result, and so is an honest status on a hard LP.
OF_A_PEER = VERIFIED, SKIPPED, UNSOLVED, WRONG, CRASHED, TIMED_OUT
MAY_BE_UNSOLVED = VERIFIED, SKIPPED, UNSOLVED

TRANSFORMED = {
    "jit": ("QP", "InverseCovariance"),
    "vmap": ("QP", "SDP"),
    "grad": ("QP", "Problem"),
}


def surroundings(_: Run) -> Row:
    """The parent process never starts a backend of JAX, so a job asks for it."""
    profile = device.profile_of(())
    found = {"has GPU": profile != device.CPU, "workspace, GB": profile.workspace / 1e9}
    return {"outcome": VERIFIED, **report.environment(), **found}


def all_jobs() -> dict[str, Job]:
    jobs = {}
    for name in models.all_models():
        for precision in models.ACCURACY:
            work = partial(models.plain_call, name, precision)
            jobs[f"models/{name.replace(' ', '_')}/{precision}"] = Job(work)
    for transformation, names in TRANSFORMED.items():
        for name in names:
            jobs[f"models/{name}/{transformation}"] = Job(
                partial(models.transformed, name, transformation)
            )

    jobs["penalized_qp"] = Job(large.penalized_qp)
    for p in (2000, 4000):
        jobs[f"graphical_lasso/{p}"] = Job(partial(large.graphical_lasso, p))
    jobs["robust_pca"] = Job(large.robust_pca)
    jobs["completion"] = Job(large.completion)

    for name, gradient in ("forward", False), ("gradient", True):
        jobs[f"batch/{name}/ours"] = Job(partial(races.batch, "ours", gradient))
        jobs[f"batch/{name}/qpax"] = Job(partial(races.batch, "qpax", gradient), OF_A_PEER)
    jobs["batch/gradient/one_chunk"] = Job(partial(races.batch, "ours", True, chunk=races.MEMBERS))
    for name in datasets.LARGE_PROGRAMS:
        jobs[f"sparse/{name}/ours"] = Job(partial(races.sparse_ours, name), MAY_BE_UNSOLVED)
        jobs[f"sparse/{name}/mpax"] = Job(partial(races.sparse_mpax, name), OF_A_PEER)
    for name in wide_cases.CASES:
        jobs[f"wide/{name}"] = Job(partial(large.wide, name))

    jobs["profile"] = Job(constants.profile)

    pairs = {name: partial(choices.stage, name) for name in choices.STAGES}
    pairs["segment_sum"] = partial(choices.sparse_products, False)
    pairs["segment_sum_heavy_rows"] = partial(choices.sparse_products, True)
    pairs["triton"] = partial(choices.triton)
    for name, either in pairs.items():
        jobs[f"choices/{name}/with"] = Job(partial(either, True))
        jobs[f"choices/{name}/without"] = Job(partial(either, False))
    return jobs
