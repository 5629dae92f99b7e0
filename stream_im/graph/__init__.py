"""Ids, what the events add up to, and the arrays that kernels read."""
