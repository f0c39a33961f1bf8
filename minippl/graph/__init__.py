"""Traced values, primitive operations, derivatives and rewrites."""
