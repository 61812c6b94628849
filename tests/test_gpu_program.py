"""What XLA makes for an A100. Without its plugin or nvcc, these skip."""

import pytest

from benchmarks import gpu
from benchmarks.gpu.program import Program

from .support import MODELS

# The most kernels for each iteration, with its share of a check.
BUDGETS = {
    **dict.fromkeys(MODELS, 20),
    "JointInverseCovariance": 24,  # These two are checked after every four steps.
    "LatentInverseCovariance": 24,
    "RobustPCA with noise": 28,
    "gradient of a batch": 20,
    "simplex": 20,
    "SDP in float32": 20,
    "sparse QP": 85,  # eight products with the Hessian
}
NAMES = list(BUDGETS)


@pytest.mark.long
@pytest.mark.parametrize("share", range(3))
def test_an_iteration_has_few_kernels_and_a_check_one_round_trip(share):
    for found in gpu.compiled(*NAMES[share::3]):
        assert found["callbacks"] == 0, found
        assert len(found["trips"]) == 1 + found["case"].endswith("float32"), found
        for trip in found["trips"]:
            assert 1 < trip["kernels"] / trip["steps"] <= BUDGETS[found["case"]], found["case"]
            assert not trip.get("tests"), found
            assert not trip["inner_tests"], found


@pytest.mark.long
def test_the_projection_on_exponential_cones_has_no_loop():
    (found,) = gpu.compiled("exponential cones")
    assert found["kernels"] == 0
    assert 0 < found["outside loops"] <= 5


def test_the_reader_counts_static_loops_and_finds_the_others():
    program = Program(
        """%step (a: f64[4]) -> f64[4] {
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
    expected = {"kernels": 9, "bytes": 9 * (32 + 24), "inner_tests": 1, "tests": 1}
    assert program.cost(program.entry) == expected
