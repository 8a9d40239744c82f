"""Programs for the interpreter in csrc/scalars/, whose tensors are arrays of register numbers."""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_spleaf._native import binding

MAX_UNROLLED_SIZE = 32  # entries that get an instruction each: enough for values per instrument
MAX_MATRIX_ROWS = 256  # rows that get a block instruction each
CONSTANT, INPUT = -1, -2


class Untraceable(Exception):
    """The interpreter cannot run this graph, which is left unchanged."""


class _Instruction(NamedTuple):
    kind: int  # an operation on single values, a block, CONSTANT or INPUT
    first: int  # index of the first output register
    size: int
    operands: Sequence[Any]
    detail: Any


class BytecodeBuilder:
    """Builds a program in single-assignment form, merging identical instructions."""

    def __init__(self, max_registers: float = np.inf) -> None:
        self._instructions: dict[Hashable, _Instruction] = {}
        self._size, self._max_registers = 0, max_registers

    def _require_capacity(self, size: int) -> None:
        if self._size + size > self._max_registers:
            raise Untraceable("the program would be too large")

    def _add_instruction(
        self, kind: int, size: int, operands: Sequence[Any] = (), detail: Any = None
    ) -> int:
        key = (kind, detail, *(x if isinstance(x, int) else x.tobytes() for x in operands))
        if key not in self._instructions:
            self._require_capacity(size)
            self._instructions[key] = _Instruction(kind, self._size, size, operands, detail)
            self._size += size
        return self._instructions[key].first

    def add_constant(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, np.float64)
        if values.size > MAX_UNROLLED_SIZE:
            return _make_register_range(
                self._add_instruction(CONSTANT, values.size, detail=values.tobytes()), values.shape
            )
        numbers = [
            self._add_instruction(CONSTANT, 1, detail=value.tobytes()) for value in values.flat
        ]
        return np.array(numbers, int).reshape(values.shape)

    def add_integers(self, values: np.ndarray) -> np.ndarray:
        """Store the raw bytes of `values`, for a routine to read as integers."""
        padded = values.tobytes().ljust(8 * values.size, b"\0")
        return _make_register_range(
            self._add_instruction(CONSTANT, values.size, detail=padded), values.shape
        )

    def add_input(self, name: Hashable, shape: tuple[int, ...]) -> np.ndarray:
        return _make_register_range(self._add_instruction(INPUT, prod(shape), detail=name), shape)

    def add_operation(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        broadcast = np.broadcast(*operands)
        if broadcast.size <= MAX_UNROLLED_SIZE:
            numbers = [
                self._add_instruction(operation, 1, [*map(int, entries)]) for entries in broadcast
            ]
            return np.array(numbers, int).reshape(broadcast.shape)
        self._require_capacity(broadcast.size)  # before the broadcast allocates memory
        expanded = [np.broadcast_to(x, broadcast.shape).astype(int) for x in operands]
        # Row by row, a broadcast operand has a constant stride, and need not be gathered.
        length = broadcast.shape[-1]
        is_row_wise = length > MAX_UNROLLED_SIZE and broadcast.size <= MAX_MATRIX_ROWS * length
        size = length if is_row_wise else broadcast.size
        rows = zip(*(x.reshape(-1, size) for x in expanded), strict=True)
        results = [
            _make_register_range(self._add_instruction(binding.ROWS, size, row, operation), (size,))
            for row in rows
        ]
        return np.reshape(results, broadcast.shape)

    def add_sum(self, registers: np.ndarray) -> int:
        if not registers.size:
            return int(self.add_constant(np.zeros(())))
        return self._add_instruction(binding.SUM, 1, [registers])

    def add_product(self, vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """`vector @ matrix`."""
        count = matrix.shape[1]
        # A matrix in contiguous registers, in either order, need not be gathered.
        is_transposed = bool((np.diff(matrix, axis=0) == 1).all())
        operands = [vector, (matrix.T if is_transposed else matrix).ravel()]
        return _make_register_range(
            self._add_instruction(binding.PRODUCT, count, operands, is_transposed), (count,)
        )

    def add_call(
        self, routine: str, inputs: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
    ) -> list[np.ndarray]:
        sizes = [prod(shape) for shape in shapes]
        detail = (binding.get_routine_id(routine), *sizes)
        first = self._add_instruction(binding.CALL, sum(sizes), [x.ravel() for x in inputs], detail)
        return [
            _make_register_range(first + sum(sizes[:k]), shape) for k, shape in enumerate(shapes)
        ]

    def encode(
        self, inputs: Iterable[Hashable], output_registers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bytecode that computes `output_registers`, and its constants."""
        needed, used = np.zeros(self._size, bool), []
        needed[output_registers] = True
        for instruction in reversed(self._instructions.values()):
            if needed[instruction.first : instruction.first + instruction.size].any():
                used.append(instruction)
                for operand in instruction.operands:
                    needed[operand] = True
        used.reverse()
        constants = [instruction for instruction in used if instruction.kind == CONSTANT]
        encoder = _Encoder(self._size)
        for instruction in constants + [self._instructions[INPUT, name] for name in inputs]:
            encoder.add_instruction(instruction)
        input_count = encoder.register_count
        for instruction in used:
            if instruction.kind >= 0:
                encoder.add_instruction(instruction)
        program = [
            input_count,
            encoder.register_count - input_count,
            *encoder.words,
            *encoder.register_map[output_registers],
        ]
        numbers = np.frombuffer(b"".join(instruction.detail for instruction in constants)).copy()
        return np.array(program, np.int32), numbers


def _make_register_range(first: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(first, first + prod(shape)).reshape(shape)


class _Encoder:
    """Renumbers the registers, omitting those that are never read."""

    def __init__(self, size: int) -> None:
        self.register_map, self.words, self.register_count = np.zeros(size, int), list[int](), 0

    def _get_strided_range(
        self, registers: np.ndarray, contiguous: bool = False
    ) -> tuple[int, int]:
        """Return (first register, stride), of a gathered copy if the stride is not constant."""
        indices = self.register_map[registers]
        stride = 1 if contiguous or indices.size < 2 else indices[1] - indices[0]
        if (np.diff(indices) == stride).all():
            return indices[0] if indices.size else 0, stride
        self.words += [binding.GATHER, indices.size, *indices.tolist()]
        self.register_count += indices.size
        return self.register_count - indices.size, 1

    def add_instruction(self, instruction: _Instruction) -> None:
        words: list[Any] = []
        if instruction.kind == binding.ROWS:
            operands = [word for x in instruction.operands for word in self._get_strided_range(x)]
            words = [
                instruction.kind,
                instruction.detail,
                instruction.size,
                *operands,
                *[0] * (6 - len(operands)),
            ]
        elif instruction.kind == binding.SUM:
            words = [
                instruction.kind,
                instruction.operands[0].size,
                self._get_strided_range(instruction.operands[0], True)[0],
            ]
        elif instruction.kind == binding.PRODUCT:
            starts = [self._get_strided_range(x, True)[0] for x in instruction.operands]
            words = [
                instruction.kind,
                instruction.operands[0].size,
                instruction.size,
                *starts,
                instruction.detail,
            ]
        elif instruction.kind == binding.CALL:
            routine, *sizes = instruction.detail
            words = [instruction.kind, routine, len(instruction.operands) + len(sizes)]
            words += [
                word
                for x in instruction.operands
                for word in (self._get_strided_range(x, True)[0], x.size)
            ]
            words += [word for size in sizes for word in (-1, size)]
        elif instruction.kind >= 0:
            words = [
                instruction.kind,
                *self.register_map[instruction.operands],
                *[0] * (3 - len(instruction.operands)),
            ]
        self.words += words
        self.register_map[instruction.first : instruction.first + instruction.size] = (
            _make_register_range(self.register_count, (instruction.size,))
        )
        self.register_count += instruction.size
