"""Runs a graph: gradients, products, sparsity patterns and whole matrices."""
