"""Reads Hessians and Jacobians from a tape, as linear maps with elementwise weights (docs/performance.md)."""
