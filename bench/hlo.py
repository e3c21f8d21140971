"""Count what a compiled program asks of its device, from the text of its optimised HLO.

A kernel is a fusion, a library call, a copy or any other operation that computes. It counts once
for each trip of the loops around it. A loop whose trips depend on the data is taken to make
`OPEN_TRIPS`, and a conditional to run the mean of its branches. A kernel moves each of its operands
and results once, and of an array that it slices or updates in place, only that part.
"""

import collections
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

OPEN_TRIPS = 10
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NO_KERNEL |= {"after-all", "add-dependency"}
_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) .*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?[\]})]) ([a-z-]+)\(([^)]*)\)(.*)")


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        """Those of its result. A library call's scratch space, an array of s8, is left out."""
        shape = re.sub(r", s8\[\d+\]", "", self.shape) if self.kind == "custom-call" else self.shape
        return sum(
            max(1, int(bits or 8) // 8) * math.prod(int(n) for n in sizes.split(",") if n)
            for bits, sizes in re.findall(r"\b(?:pred|b?[fsu](\d+))\[([\d,]*)\]", shape)
        )


class Kernel(NamedTuple):
    """An instruction that runs so many `times`, and moves so many `bytes` in each."""

    instruction: Instruction
    times: float
    bytes: int


class Module:
    """The computations of a program, each as its instructions in order."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, Instruction]] = {}
        self._roots: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                current = header[2]
                self._computations[current] = {}
                if header[1]:
                    self._entry = current
            elif found := _INSTRUCTION.match(line):
                name, shape, kind, operands, attributes = found.groups()
                names = re.findall(r"%([\w.-]+)", operands)
                instruction = Instruction(name, shape, kind, names, attributes)
                self._computations[current][name] = instruction
                if line.lstrip().startswith("ROOT"):
                    self._roots[current] = instruction

    def totals(self) -> collections.Counter:
        """Its kernels, and the bytes that they move."""
        totals: collections.Counter = collections.Counter()
        for _, times, moved in self.kernels():
            totals.update(kernels=times, moved=times * moved)
        return totals

    def kernels(self, computation: str | None = None, times: float = 1) -> Iterator[Kernel]:
        """Every kernel of the program."""
        instructions = self._computations[computation or self._entry]
        for instruction in instructions.values():
            kind, called = instruction.kind, self._called(instruction)
            # The CPU's compiler turns a scatter into a loop.
            if kind == "while" and not re.search(r'op_name="[^"]*/scatter', instruction.attributes):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', instruction.attributes)
                # With its trips known, the host runs the loop without its condition.
                for name in (
                    re.findall(r"body=%([\w.-]+)", instruction.attributes) if known else called
                ):
                    yield from self.kernels(name, times * (int(known[1]) if known else OPEN_TRIPS))
            elif kind in ("call", "conditional") or (kind.endswith("-start") and called):
                for name in called:
                    yield from self.kernels(name, times / len(called))
            elif kind not in _NO_KERNEL and not kind.endswith("-done"):
                yield Kernel(instruction, times, self._moved(instruction, instructions))

    def _called(self, instruction: Instruction) -> list[str]:
        names = re.findall(r"%([\w.-]+)", instruction.attributes)
        return [name for name in names if name in self._computations]

    def _moved(self, kernel: Instruction, siblings: dict[str, Instruction]) -> int:
        operands = [siblings[name] for name in kernel.operands]
        if kernel.kind in ("slice", "dynamic-slice"):
            return 2 * kernel.bytes
        if kernel.kind == "dynamic-update-slice":
            return 2 * operands[1].bytes
        if kernel.kind != "fusion":
            return kernel.bytes + sum(operand.bytes for operand in operands)
        (name,) = self._called(kernel)
        fused, readers = self._computations[name], collections.defaultdict(list)
        for instruction in fused.values():
            for operand in instruction.operands:
                readers[operand].append(instruction)

        def read(array: Instruction) -> int:
            return min(array.bytes, sum(read_by(reader, array) for reader in readers[array.name]))

        def read_by(reader: Instruction, array: Instruction) -> int:
            if reader.kind == "bitcast" and readers[reader.name]:
                return read(reader)
            parts = dict.fromkeys(("slice", "dynamic-slice", "gather"), reader.bytes)
            parts["dynamic-update-slice"] = 0
            is_source = reader.operands[0] == array.name
            return parts.get(reader.kind, array.bytes) if is_source else array.bytes

        def written(result: Instruction) -> int:
            if result.kind in ("tuple", "bitcast"):
                return sum(written(fused[operand]) for operand in result.operands)
            is_update = result.kind == "dynamic-update-slice"
            return (fused[result.operands[1]] if is_update else result).bytes

        parameters = (array for array in fused.values() if array.kind == "parameter")
        return sum(map(read, parameters)) + written(self._roots[name])
