# cython: language_level=3
"""The bridge from a pyFFTW plan to the pair of pointers that the core calls."""

from cpython.ref cimport Py_INCREF
from pyfftw cimport FFTW, fftw_exe


def addresses(FFTW plan not None):
    """Return the addresses of the plan and of its execute function.

    The plan is never freed, not even at exit, when a daemon thread may still be running it.
    """
    Py_INCREF(plan)
    cdef fftw_exe exe = plan.get_fftw_exe()
    return <size_t>exe._plan, <size_t>exe._fftw_execute
