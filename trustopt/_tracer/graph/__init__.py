"""The operations of a recording, with their derivative rules.

Read `nodes.py` first, then `elementwise.py` for typical operations, then `reverse.py` and `forward.py`.
Both modes of differentiation add nodes to a graph, and compute no numbers. Throughout, `g` is that graph.
"""
