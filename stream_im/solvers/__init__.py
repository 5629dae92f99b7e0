"""Weighted coverage under a matroid: selectors, bounds and sampling rules. Nothing here knows a problem."""
