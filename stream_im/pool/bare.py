"""Kernels without reference counting."""

from collections.abc import Callable
from typing import Any

from stream_im.jit import kernel


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates and returns no array, and so need not count references."""
    compiled = kernel(function)
    compiled.targetoptions["_nrt"] = False
    return compiled
