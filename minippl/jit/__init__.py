"""Making and loading machine code, for models and samplers alike.

A model reaches `linking` as LLVM text, written through `ir`; `threads` shares out its large loops.
A sampler's loops are kernels, written in the subset of Python that `dialect` describes: `builder`
compiles them with numba in a process of its own, `cache` keeps the object code, and `loader` links
and calls it. If the builder fails, `fallback` takes over.
"""
