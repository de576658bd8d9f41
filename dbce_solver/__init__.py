"""Certified density-based correlated equilibria."""
