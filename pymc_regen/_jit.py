"""How our own numba functions are compiled."""

from numba import njit

# Infinities and NaN carry meaning here, so the flags that assume them away stay off.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}

#: For inner loops. They cannot allocate, and so pay nothing for counting references to arrays.
kernel = njit(cache=True, nogil=True, fastmath=_REORDER, error_model="numpy", _nrt=False)

#: As ``kernel``, for functions that only other compiled functions call: these compile faster.
inner = njit(
    cache=True,
    fastmath=_REORDER,
    error_model="numpy",
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)
