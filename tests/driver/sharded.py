"""Run by test_sharding.py: `python -m tests.driver.sharded [ADDRESS PROCESS]`."""

import dataclasses
import math
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import mgadmm_jax as mg
from benchmarks import checker, generators

ROWS, COLUMNS = 48, 100


def spread(array):
    sharding = NamedSharding(Mesh(np.array(jax.devices()), "devices"), PartitionSpec("devices"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def sizes(text):
    return [
        math.prod(map(int, shape.split(","))) for shape in re.findall(r"f\d+\[([\d,]+)\]", text)
    ]


def rows_of_h(model):
    def solve(H, c, d):
        result = mg.solve(dataclasses.replace(model, H=H, c=c, d=d), tol=1e-6)
        return result.solution.x, result.objective, result.converged

    data = [spread(array) for array in (model.H, model.c, model.d)]
    program = jax.jit(solve).lower(*data).compile()
    text = program.as_text()
    collectives = re.findall(
        r"= (.*?) (?:all-\w+|all-to-all|collective-permute)(?:-start)?\(", text
    )
    assert collectives
    assert max(sizes(" ".join(collectives))) <= 3 * COLUMNS
    assert max(sizes(text)) < ROWS * COLUMNS
    x, objective, converged = (part.addressable_data(0) for part in program(*data))
    assert converged
    assert (
        checker.relative_error(checker.penalized_qp_objective(model, np.asarray(x)), objective)
        < 1e-9
    )
    return x


def batch_over_the_mesh(model):
    weights = model.mu * np.linspace(1, 2, 8)
    batch = jax.jit(
        jax.vmap(lambda mu: mg.solve(dataclasses.replace(model, mu=mu), tol=1e-6).objective)
    )
    objectives = batch(spread(weights)).block_until_ready()
    assert objectives.addressable_data(0).shape == (2,)
    in_chunks = mg.solve_batch(lambda mu: dataclasses.replace(model, mu=mu), spread(weights))
    assert in_chunks.solution.x.addressable_data(0).shape == (2, COLUMNS)
    np.testing.assert_allclose(in_chunks.objective, objectives, rtol=1e-5)
    return objectives, weights


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        jax.distributed.initialize(
            sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate"
        )
    model = generators.penalized_qp(ROWS, COLUMNS, hinge=True)
    print("x", *np.asarray(rows_of_h(model)))
    if not sys.argv[1:]:
        print("objectives", *np.asarray(batch_over_the_mesh(model)[0]))
