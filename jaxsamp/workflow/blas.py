"""Keeping SciPy's optimiser on one thread."""

import contextlib
import ctypes
from collections.abc import Iterator

from scipy.linalg import cython_lapack


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit the OpenBLAS of SciPy's wheels to one thread. With any other BLAS this does nothing.

    L-BFGS-B solves tiny triangular systems, which OpenBLAS shares among its threads whatever their size. When
    other programs keep the cores busy, waiting for those threads makes a search several times slower.
    """
    try:
        library = ctypes.CDLL(cython_lapack.__file__)
        count, set_count = library.scipy_openblas_get_num_threads(), library.scipy_openblas_set_num_threads
    except (AttributeError, OSError):
        count = 1
    if count == 1:
        yield
        return
    set_count(1)
    try:
        yield
    finally:
        set_count(count)
