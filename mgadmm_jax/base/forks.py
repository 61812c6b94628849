"""XLA's threads do not survive a fork, so a child that compiled would wait for them for ever."""

import os

_first_process: list[int] = []


def is_forked() -> bool:
    """Whether this process was forked from one that had already solved something."""
    if not _first_process:
        _first_process.append(os.getpid())
    return _first_process[0] != os.getpid()


def require_a_compiler() -> None:
    if is_forked():
        raise RuntimeError(
            "this call must be compiled, which JAX cannot do in a process that was forked after it "
            'began. Start workers with multiprocessing.get_context("spawn"), or use joblib'
        )
