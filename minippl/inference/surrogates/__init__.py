"""Cheap stand-ins for a log density, which steer kernel HMC, and the ways to fit them."""
