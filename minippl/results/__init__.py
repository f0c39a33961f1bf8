"""What a run returns: draws, evidence, diagnostics, storage and plots."""
