"""One solve, from its arguments to its result.

    read -> plan -> (ADMM <-> Newton) -> conclude

`solve.py` is the entry, and `schedule.py` says what runs when. `plain.py` follows the schedule from
Python, and `traced.py` inside one traced program.
"""
