"""The Python side of `nuts`, `hmc` and `hessian-hmc`: their options, state and blocks.

The parts that move a chain are kernels. `kernels.layout` declares the state of each.
"""
