"""Native code: fused, vectorised loops written as LLVM IR. No C compiler is needed."""
