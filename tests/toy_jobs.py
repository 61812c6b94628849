"""Jobs for the tests of `device_check`. Each process imports this module, so it is light."""

import importlib
import os
import time

from benchmarks import datasets


def raises(_):
    raise ValueError("on purpose")


def dies(_):
    os._exit(7)


def hangs(run):
    run.wait_until_alone(0.2)
    time.sleep(600)


def never_ready(_):
    time.sleep(600)


def lacks_a_package(_):
    importlib.import_module("no_such_solver")


def lacks_data(_):
    datasets.folder("no_such_set")


def sleeps(run):
    def span():
        return time.monotonic(), time.sleep(0.05) or time.monotonic()

    preparing = span()
    run.wait_until_alone()
    return {"outcome": "verified", "preparing": preparing, "alone": span()}


def takes(seconds, _):
    return {"outcome": "verified", "seconds": seconds}
