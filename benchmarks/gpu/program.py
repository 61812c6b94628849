"""Counts from the text of an optimised HLO module."""

import collections
import math
import re
from collections.abc import Iterator

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z\-]+)\((.*?)\)(.*)$", re.MULTILINE)
_KERNELS = "fusion", "custom-call", "copy", "sort"


class Program:
    """A kernel is a fusion, a copy or a library call, which may itself launch many."""

    def __init__(self, text: str) -> None:
        found = _COMPUTATION.findall(text)
        self.bodies = {name: _INSTRUCTION.findall(body) for _, name, body in found}
        self.entry = next(name for entry, name, _ in found if entry)

    def loops(self) -> Iterator[tuple[str, str]]:
        """The body and the attributes of each loop."""
        for instructions in self.bodies.values():
            for _, _, operation, _, attributes in instructions:
                if operation == "while":
                    yield _body(attributes), attributes

    def largest_innermost_loop(self) -> int:
        """The kernels of a pass with no branch: a step of (17), the set-up or a finisher."""
        passes = ([part[2] for part in self.bodies[body]] for body, _ in self.loops())
        flat = (ops for ops in passes if not {"while", "conditional"} & set(ops))
        counts = (sum(op in _KERNELS for op in ops) for ops in flat)
        return max(counts, default=0)

    def trips(self) -> list[dict[str, float]]:
        """For each main loop, the steps and the cost of a pass with one inner loop of (17)."""
        named = (
            (body, re.search(r'intervals_of_(\d+)\)*/while"', text)) for body, text in self.loops()
        )
        return [{"steps": int(name[1]), **self.cost(body)} for body, name in named if name]

    def cost(self, body: str) -> collections.Counter:
        """That of one pass, which takes each first branch, and each loop of unknown length once.

        The host must wait for their "tests". Those within a static loop are "inner_tests".
        """
        total: collections.Counter = collections.Counter()
        sizes = {name: _bytes(shape) for name, shape, *_ in self.bodies[body]}
        for name, _, operation, operands, attributes in self.bodies[body]:
            if operation in _KERNELS:
                moved = sizes[name] + sum(
                    sizes[part] for part in re.findall(r"%([^\s,]+)", operands)
                )
                total.update(kernels=1, bytes=moved)
            elif length := re.search(r'known_trip_count":\{"n":"(\d+)', attributes):
                inner = self.cost(_body(attributes))
                total.update({key: int(length[1]) * inner[key] for key in ("kernels", "bytes")})
                total.update(inner_tests=inner["tests"] + inner["inner_tests"])
            elif operation == "while":
                total.update(self.cost(_body(attributes)), tests=2)
            elif operation == "conditional":
                total.update(self.cost(_first_branch(attributes)), tests=1)
        return total


def _body(attributes: str) -> str:
    return re.findall(r"body=%([^\s,]+)", attributes)[0]


def _first_branch(attributes: str) -> str:
    return re.findall(r"(?:branch_computations=\{|false_computation=)%([^\s,}]+)", attributes)[0]


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in sizes.split(",") if n)
        for bits, sizes in arrays
    )
