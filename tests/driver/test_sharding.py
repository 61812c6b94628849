import dataclasses
import socket
import subprocess
import sys

import numpy as np
import pytest

from benchmarks import generators

from ..support import close, solved
from .sharded import COLUMNS, ROWS

pytestmark = pytest.mark.long
MODEL = generators.penalized_qp(ROWS, COLUMNS, hinge=True)


def printed(*arguments_of_each, script="sharded"):
    """The labelled numbers that each process prints."""
    command = [sys.executable, "-m", f"tests.driver.{script}"]
    children = [
        subprocess.Popen([*command, *own], stdout=subprocess.PIPE, text=True)
        for own in arguments_of_each
    ]
    try:
        outputs = [child.communicate(timeout=300)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert not any(child.returncode for child in children)
    return [
        {line.split()[0]: line.split()[1:] for line in text.splitlines() if line.strip()}
        for text in outputs
    ]


def test_four_virtual_devices():
    (found,) = printed([])
    close(np.array(found["x"], float), solved(MODEL).solution.x, 1e-4)
    alone = [
        solved(dataclasses.replace(MODEL, mu=mu)).objective
        for mu in MODEL.mu * np.linspace(1, 2, 8)
    ]
    close(np.array(found["objectives"], float), alone)


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in printed([address, "0"], [address, "1"]):
        close(np.array(found["x"], float), solved(MODEL).solution.x, 1e-4)


@pytest.mark.parametrize(
    "cases",
    [
        ["elsewhere"],
        ["explicit batch", "explicit rows", "explicit callable"],
        ["mapped batch", "mapped callable"],
        ["mapped rows", "mapped operator"],
    ],
    ids=lambda cases: cases[0],
)
def test_meshes_give_the_solutions_and_gradients_of_one_device(cases):
    assert printed(cases, script="meshes") == [{"agrees": cases[-1].split()}]
