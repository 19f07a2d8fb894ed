"""Solvers for the convex problem of one turn, or of one iteration of Algorithm 1."""
