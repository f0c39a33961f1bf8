"""Probabilistic programming in plain NumPy, compiled to native code."""
