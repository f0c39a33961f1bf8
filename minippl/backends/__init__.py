"""Turning a graph into a function: native code through llvmlite, or autograd."""
