"""The runner: seeds, budgets, checkpoints, executors and diagnostics for every engine."""
