"""Daily influence maximization on a changing graph."""
