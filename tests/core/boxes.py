"""Black boxes for a pool of processes, which must be able to import them."""

import os


class SolverError(Exception):
    """Like many, it cannot be unpickled."""

    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")


def fragile(x):
    if x > 9:
        raise SolverError(3, "stiff")
    return 1 / float(x)


def process(x):
    return 0 * x + os.getpid()
