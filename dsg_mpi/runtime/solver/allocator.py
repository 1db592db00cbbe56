"""Tune the C library's allocator, so that large temporary arrays cost less."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
LARGE = 2**14  # entries; glibc hands arrays from about this size back to the kernel when they are freed


def reuse_freed_arrays(entries: int) -> None:
    """Have glibc keep freed arrays for the next iteration, which would otherwise fault every page in anew."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc_trim(0)  # What set-up left behind is not worth keeping.
    if entries >= LARGE:
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, min(64 * 8 * entries, 2**31 - 1))
