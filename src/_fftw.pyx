# cython: language_level=3
"""The bridge from a pyFFTW plan to the pair of pointers that the core calls."""

from pyfftw cimport FFTW, fftw_exe


def addresses(FFTW plan not None):
    """Return the addresses of the plan and of its execute function, valid while `plan` lives."""
    cdef fftw_exe exe = plan.get_fftw_exe()
    return <size_t>exe._plan, <size_t>exe._fftw_execute
