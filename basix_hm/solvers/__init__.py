"""Solvers that are right beyond the round-off of the assembled matrix."""
