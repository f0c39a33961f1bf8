"""The parts of the runner: all that happens around an engine, written once for every engine."""
