"""Derivatives of NumPy and autograd code, recorded once and replayed as plain NumPy (docs/replay.md).

Start with `differentiator.py` and `source.py`.

`record` turns one call of a function into a `graph` of operations, `replay` runs that graph and its
derivatives at other points, and `sparsity` reads whole matrices from its structure.
Code outside this package imports only from this module.
"""

from trustopt._tracer.differentiator import Differentiator, VectorDifferentiator
from trustopt._tracer.expansions import Expansion, Linearization
from trustopt._tracer.failures import ChangedData, NotWorthRecording, Unrecordable, Untraceable, replaying
from trustopt._tracer.generic_points import generic_move, irregular, nearby
from trustopt._tracer.graph.nodes import Recording
from trustopt._tracer.graph.sampling import ONE_IN
from trustopt._tracer.instrument.calls import Transparent
from trustopt._tracer.lifting import Lifted, LiftedPoint, crossed_kinks
from trustopt._tracer.process import keep_freed_memory
from trustopt._tracer.record.snapshot import BRIEF, NO_ARRAYS, THOROUGH, Snapshot, without_tracers
from trustopt._tracer.record.undo import HUGE_GROWTH, Undo, take_back
from trustopt._tracer.replay.formula import Formula, Terms, batched_formula, formula_of
from trustopt._tracer.replay.recall import Origin, recall, remember
from trustopt._tracer.replay.threads import blas_threads, in_parallel
from trustopt._tracer.sample import ResidualSample, ScalarSample
from trustopt._tracer.slope_test import Segment
from trustopt._tracer.solvers.mentions import mentions_a_solver
from trustopt._tracer.solvers.watch import is_solver_failure
from trustopt._tracer.source import FirstDifference
from trustopt._tracer.sparsity.colouring import colour_columns, rows_of_entries
from trustopt._tracer.surroundings import relative_change
from trustopt._tracer.values.proxies import plain

keep_freed_memory()

__all__ = [
    "BRIEF",
    "HUGE_GROWTH",
    "NO_ARRAYS",
    "ONE_IN",
    "THOROUGH",
    "ChangedData",
    "Differentiator",
    "Expansion",
    "FirstDifference",
    "Formula",
    "Lifted",
    "LiftedPoint",
    "Linearization",
    "NotWorthRecording",
    "Origin",
    "Recording",
    "ResidualSample",
    "ScalarSample",
    "Segment",
    "Snapshot",
    "Terms",
    "Transparent",
    "Undo",
    "Unrecordable",
    "Untraceable",
    "VectorDifferentiator",
    "batched_formula",
    "blas_threads",
    "colour_columns",
    "crossed_kinks",
    "formula_of",
    "generic_move",
    "in_parallel",
    "irregular",
    "is_solver_failure",
    "mentions_a_solver",
    "nearby",
    "plain",
    "recall",
    "relative_change",
    "remember",
    "replaying",
    "rows_of_entries",
    "take_back",
    "without_tracers",
]
