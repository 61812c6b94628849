"""One solve, from its arguments to its result.

    read -> plan -> iterate --+--> conclude
                      ^       |
                      +-- a phase, when the iteration stalls

`plain.py` walks this from Python, and `traced.py` inside one program.
"""
