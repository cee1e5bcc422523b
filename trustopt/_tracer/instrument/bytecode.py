"""Rewrites a code object so that it consults hooks. It needs no source, and keeps every line number.

A hook is a constant of the new code, and is applied by subscripting, `hook[operand]`. That takes the same few
instructions in every version of Python, whereas the layout of a call has changed in each. The formats of the
line table and the exception table are described in CPython's InternalDocs/code_objects.md and
exception_handling.md.
"""

from __future__ import annotations

import dis
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

NEWEST_PYTHON = (3, 15)
IS_SUPPORTED = sys.implementation.name == "cpython" and sys.version_info[:2] <= NEWEST_PYTHON
"""Wrong bytecode can crash the interpreter, so code is not rewritten on a Python that was never tested."""

_BINARY_OPERATORS = "add and floordiv lshift matmul mul mod or pow rshift sub truediv xor"
OPERATOR_NAMES = [prefix + name for prefix in ("", "i") for name in _BINARY_OPERATORS.split()]
"""The binary operators and their in-place forms, in the order of BINARY_OP's argument."""

_VERSION = sys.version_info[:2]
_NULL_IS_BELOW_CALLEE = _VERSION <= (3, 12)
"""A call of a plain function keeps a NULL on the stack. It lies above the callee from Python 3.13 on."""
_JUMPS = frozenset(dis.hasjrel)
_READS_ONE_OPERAND = {"GET_YIELD_FROM_ITER", "UNPACK_SEQUENCE", "UNPACK_EX", "LIST_EXTEND"}
"""Instructions that read the contents of the top of the stack, and so must see its traced form."""
_READS_ONE_OPERAND |= {"UNARY_NEGATIVE", "UNARY_INVERT"}
_EXTRA_STACK = 3
"""The most slots that the inserted instructions add to the stack."""


class Hooks(NamedTuple):
    """The objects that rewritten code consults."""

    callee: object
    """`callee[f]` is called in the place of f."""
    operand: object
    """`operand[a]` is unpacked, negated or compared in the place of a."""
    iterable: object
    """`iterable[a]` is looped over in the place of a."""
    operators: Sequence[object]
    """`operators[k][a, b]` is the result of the operator `OPERATOR_NAMES[k]`."""
    get_item: object
    """`get_item[a, key]` is `a[key]`."""
    set_item: object
    """`set_item[value, a, key]` does `a[key] = value`."""
    attribute: Callable[[str], object]
    """`attribute(name)[a]` is `a.name`."""
    sees_values: bool = True
    """If not, only calls and attributes consult their hooks, and arithmetic keeps its speed."""


class _Instruction(NamedTuple):
    """One instruction. `start` and `end` count two-byte code units, and `end` lies past its inline caches."""

    name: str
    arg: int
    start: int
    end: int
    caches: int


def _instructions(code: CodeType) -> Iterator[_Instruction]:
    """Decodes the bytecode. An EXTENDED_ARG prefix and the inline caches belong to their instruction."""
    raw, start, arg, unit = code.co_code, 0, 0, 0
    opcodes, count = raw[::2], len(raw) // 2
    while unit < count:
        opcode, arg = opcodes[unit], arg << 8 | raw[2 * unit + 1]
        unit = first_cache = unit + 1
        if opcode != dis.EXTENDED_ARG:
            while unit < count and not opcodes[unit]:
                unit += 1
            yield _Instruction(dis.opname[opcode], arg, start, unit, unit - first_cache)
            start, arg = unit, 0


@lru_cache(maxsize=1024)
def _encoded(name: str, arg: int = 0, caches: int = 0, width: int = 1) -> bytes:
    """Encodes one instruction, with at least `width` bytes of argument, followed by its empty caches."""
    digits = arg.to_bytes(max(width, (arg.bit_length() + 7) // 8), "big")
    prefix = [byte for digit in digits[:-1] for byte in (dis.EXTENDED_ARG, digit)]
    return bytes([*prefix, dis.opmap[name], digits[-1]]) + bytes(2 * caches)


def _subscript() -> bytes:
    """The instruction for `a[b]`, as this Python compiles it."""
    *_, found, _ = _instructions((lambda a, b: a[b]).__code__)
    return _encoded(found.name, found.arg, found.caches)


_SUBSCRIPT, _POP, _SWAP = _subscript(), _encoded("POP_TOP"), _encoded("SWAP", 2)
_AS_CALLEE = _encoded("PUSH_NULL") + (_SWAP if _NULL_IS_BELOW_CALLEE else b"")
"""Puts the NULL of a plain call beside the function on top of the stack."""
_JUMP_WIDTH = 3
"""Every jump gets this many bytes of argument, so that its length does not depend on how far it goes."""


class _Rewriter:
    """Gives the new instructions for each old one, and collects the hooks as constants."""

    def __init__(self, code: CodeType, hooks: Hooks) -> None:
        self._code, self._hooks = code, hooks
        self.constants = [rewritten(c, hooks) if type(c) is CodeType else c for c in code.co_consts]
        self._loads: dict[int, bytes] = {}

    def _load(self, hook: object) -> bytes:
        """Returns the instruction that pushes this hook."""
        if id(hook) not in self._loads:
            self._loads[id(hook)] = _encoded("LOAD_CONST", len(self.constants))
            self.constants.append(hook)
        return self._loads[id(hook)]

    def _apply(self, hook: object, operands: int = 1) -> bytes:
        """Replaces the top items of the stack by `hook[items]`."""
        packing = _encoded("BUILD_TUPLE", operands) if operands > 1 else b""
        return packing + self._load(hook) + _SWAP + _SUBSCRIPT

    def _apply_at_depth(self, hook: object, depth: int) -> bytes:
        """Replaces the item at this depth by `hook[item]`. The top has depth 1."""
        copy, swap = _encoded("COPY", depth + 1), _encoded("SWAP", depth + 1)
        return self._load(hook) + copy + _SUBSCRIPT + swap + _POP

    def replacement(self, before: _Instruction, this: _Instruction, after: _Instruction) -> bytes:
        """Returns the bytecode that takes the place of `this`, which is not a jump."""
        hooks, name, arg = self._hooks, this.name, this.arg
        same = self._code.co_code[2 * this.start : 2 * this.end]
        if depth := _callee_depth(before, this, after):
            return self._apply_at_depth(hooks.callee, depth) + same
        if not (hooks.sees_values or name in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")):
            return same
        if name == "BINARY_OP" and arg < len(OPERATOR_NAMES):
            return self._apply(hooks.operators[arg], 2)
        slicing = _encoded("BUILD_SLICE", 2) if name in ("BINARY_SLICE", "STORE_SLICE") else b""
        if name in ("BINARY_OP", "BINARY_SUBSCR", "BINARY_SLICE"):
            return slicing + self._apply(hooks.get_item, 2)
        if name in ("STORE_SUBSCR", "STORE_SLICE"):
            return slicing + self._apply(hooks.set_item, 3) + _POP
        # A method is loaded as a bound method, so that every callee lies at a depth that is known.
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            index, is_method = (arg, name == "LOAD_METHOD") if _VERSION == (3, 11) else divmod(arg, 2)
            return self._apply(hooks.attribute(self._code.co_names[index])) + _AS_CALLEE * is_method
        if name == "LOAD_SUPER_ATTR" and arg & 1:
            return _encoded(name, arg - 1, this.caches) + _AS_CALLEE
        if name == "GET_ITER":
            return self._apply(hooks.iterable) + same
        if name == "COMPARE_OP":
            return self._apply(hooks.operand) + self._apply_at_depth(hooks.operand, 2) + same
        return self._apply(hooks.operand) + same if name in _READS_ONE_OPERAND else same


def _callee_depth(before: _Instruction, this: _Instruction, after: _Instruction) -> int:
    """Finds how deep the callee lies in the stack, if a call begins with this instruction. Else it is 0."""
    null_above = not _NULL_IS_BELOW_CALLEE
    if this.name == "CALL_FUNCTION_EX":  # f(*args, **kwargs)
        has_keywords = _VERSION >= (3, 14) or this.arg & 1
        return 2 + null_above + has_keywords
    if this.name == "KW_NAMES":
        return after.arg + 1
    if this.name not in ("PRECALL", "CALL", "CALL_KW") or before.name in ("KW_NAMES", "PRECALL"):
        return 0
    if not null_above and not this.arg and before.name in ("MAKE_FUNCTION", "GET_ITER"):
        return 0  # What lies there is the argument of a decorator or a comprehension.
    return this.arg + 1 + null_above + (this.name == "CALL_KW")


def rewritten(code: CodeType, hooks: Hooks) -> CodeType:
    """Returns the same code with hooks, which the functions that it defines get too.

    The first pass replaces each instruction and leaves room for the jumps. The second fills those in, once
    the new offsets of their targets are known.
    """
    if not IS_SUPPORTED or code.co_flags & (inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR):
        return code
    rewriter, old = _Rewriter(code, hooks), list(_instructions(code))
    pieces, new_offsets, length = [], {}, 0
    for before, this, after in zip([old[0], *old], old, [*old[1:], old[0]]):
        if dis.opmap[this.name] in _JUMPS:
            pieces.append(bytes(2 * (_JUMP_WIDTH + this.caches)))
        else:
            pieces.append(rewriter.replacement(before, this, after))
        new_offsets[this.start] = length
        length += len(pieces[-1]) // 2
    new_offsets[old[-1].end] = length
    for k, this in enumerate(old):
        if dis.opmap[this.name] in _JUMPS:
            target = this.end + (-this.arg if "BACKWARD" in this.name else this.arg)
            pieces[k] = _encoded(
                this.name, abs(new_offsets[target] - new_offsets[this.end]), this.caches, _JUMP_WIDTH
            )
    return code.replace(
        co_code=b"".join(pieces),
        co_consts=tuple(rewriter.constants),
        co_stacksize=code.co_stacksize + _EXTRA_STACK,
        co_linetable=_line_table(code, old, pieces),
        co_exceptiontable=_exception_table(code, new_offsets),
    )


def _line_table(code: CodeType, old: list[_Instruction], pieces: list[bytes]) -> bytes:
    """Builds the table of source positions. Each piece gets that of the instruction that it replaces."""
    positions, table, last_line = list(code.co_positions()), bytearray(), code.co_firstlineno
    for this, piece in zip(old, pieces):
        line, end_line, start, end = positions[this.start]
        if line is None:
            table += _entries(len(piece) // 2, None, b"")
        else:
            table += _entries(len(piece) // 2, line - last_line, _span((end_line or line) - line, start, end))
            last_line = line
    return bytes(table)


@lru_cache(maxsize=4096)
def _entries(units: int, lines_on: int | None, span: bytes) -> bytes:
    """The line table's entries for so many code units. `lines_on` is None if they have no position."""
    long_form, no_position = 14, 15  # CPython's codes for two kinds of entry
    most_units = 8  # that one entry can cover
    form, step = (no_position, b"") if lines_on is None else (long_form, _signed_varint(lines_on))
    entries = b""
    for left in range(units, 0, -most_units):
        entries += bytes([128 | form << 3 | min(left, most_units) - 1]) + step + span
        if step:
            step = _signed_varint(0)  # Further entries stay on this line.
    return entries


@lru_cache(maxsize=4096)
def _span(more_lines: int, start: int | None, end: int | None) -> bytes:
    """Encodes how many more lines an instruction's source covers, and its first and last column."""
    return _varint(more_lines) + _column(start) + _column(end)


@lru_cache(maxsize=1024)
def _varint(number: int) -> bytes:
    """Encodes a number in groups of 6 bits, the lowest first. Bit 64 says that another group follows."""
    return bytes([number]) if number < 64 else bytes([64 | number & 63]) + _varint(number >> 6)


def _signed_varint(number: int) -> bytes:
    """The sign is the lowest bit."""
    return _varint(2 * abs(number) + (number < 0))


def _column(column: int | None) -> bytes:
    return _varint(0 if column is None else column + 1)


def _exception_table(code: CodeType, new_offsets: dict[int, int]) -> bytes:
    """Builds the table of `try` blocks for the new offsets.

    Each entry is four numbers, in groups of 6 bits with the highest first. Bit 128 marks the start of an
    entry.
    """
    numbers, number = [], 0
    for byte in code.co_exceptiontable:
        number = number << 6 | byte & 63
        if not byte & 64:
            numbers.append(number)
            number = 0
    table = bytearray()
    for start, size, handler, depth in zip(numbers[::4], numbers[1::4], numbers[2::4], numbers[3::4]):
        first = len(table)
        for number in (
            new_offsets[start],
            new_offsets[start + size] - new_offsets[start],
            new_offsets[handler],
            depth,
        ):
            shifts = range((number.bit_length() - 1) // 6 * 6, 0, -6)
            table.extend([*[64 | number >> shift & 63 for shift in shifts], number & 63])
        table[first] |= 128
    return bytes(table)
