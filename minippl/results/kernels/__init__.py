"""Sources of compiled loops. Only the builder in `minippl.jit` imports them."""
