"""Passes: functions from a `Trace` to another, which leave the first as it was."""
