"""What XLA makes for an A100. Without its plugin or nvcc, these skip."""

import pytest

from benchmarks import gpu
from benchmarks.gpu.program import Program

from .support import MODELS

# The most kernels from one check to the next, with one inner loop.
BUDGETS = {
    **dict.fromkeys([*MODELS, "gradient of a batch", "SDP in float32"], 250),
    "Problem": 300,
    "simplex": 340,
    "RobustPCA": 270,
    "RobustPCA with noise": 350,
    "sparse QP": 380,
}
NAMES = list(BUDGETS)
# The round trips from one check to the next, if not five.
TESTS = {"sparse QP": 6}
# The round trips within an iteration: two for backtracking, and one for a fallback on an SVD.
BRANCHES = {"Problem": 2, "simplex": 2, "RobustPCA": 1, "RobustPCA with noise": 1}


@pytest.mark.long
@pytest.mark.parametrize("share", range(3))
def test_an_iteration_has_few_kernels_and_as_a_rule_no_round_trip(share):
    for found in gpu.compiled(*NAMES[share::3]):
        branches = BRANCHES.get(found["case"], 0)
        assert found["callbacks"] == 0, found
        assert found["kernels"] <= 20, found
        assert len(found["trips"]) == 1 + found["case"].endswith("float32"), found
        for trip in found["trips"]:
            assert trip["steps"] < trip["kernels"] <= BUDGETS[found["case"]], found
            assert trip["tests"] <= TESTS.get(found["case"], 5) + 2 * branches, found
            assert trip["inner_tests"] == branches, found


@pytest.mark.long
def test_the_projection_on_exponential_cones_has_no_loop():
    (found,) = gpu.compiled("exponential cones")
    assert found["kernels"] == 0
    assert 0 < found["outside loops"] <= 5


@pytest.mark.long
def test_the_low_rank_prox_compiles():
    (found,) = gpu.compiled("completion")
    assert found["callbacks"] == 0 and found["trips"]


def test_the_reader_counts_loops_and_branches():
    program = Program(
        """%one (d: f32[2,3]) -> f64[4] {
  ROOT %e = f64[4]{0} constant({1, 2, 3, 4})
}
%step (a: f64[4]) -> f64[4] {
  %a = f64[4]{0} parameter(0)
  %b = f32[2,3]{1,0} fusion(%a), kind=kLoop
  ROOT %c = f64[4]{0} conditional(%b), branch_computations={%one, %two}
}
ENTRY %main (x: f64[4]) -> f64[4] {
  %x = f64[4]{0} parameter(0)
  %y = f64[4]{0} while(%x), body=%step, backend_config={"known_trip_count":{"n":"9"}}
  ROOT %z = f64[4]{0} while(%y), body=%step
}"""
    )
    expected = {"kernels": 10, "bytes": 10 * (32 + 24), "inner_tests": 1, "tests": 3}
    assert program.cost(program.entry) == expected
