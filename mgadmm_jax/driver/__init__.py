"""One solve, from its arguments to its result.

    read -> plan -> iterate --+--> conclude
                      ^       |
                      +-- a finisher or a certificate, when the iteration is slow

`plain.py` walks this from Python, and `traced.py` inside one program.
"""
