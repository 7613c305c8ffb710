"""Reading what a compiled GPU program will launch, from XLA's text of it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or regroup buffers.
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_COMPUTATION = re.compile(r"(ENTRY )?%?([\w.\-]+) \(.*\{$")
_OPCODE = re.compile(r" = .*? ([a-z][a-z\-]*)\(")
_CALLEES = re.compile(r"(?:body|to_apply|(?:true|false|branch)_computations?)=(\{.*?\}|\S+)")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Instruction(NamedTuple):
    """A kernel or, if it has `inner` instructions, a loop, a branch or a call."""

    opcode: str
    origin: str  # JAX's name for what it came from
    inner: list["Instruction"] | None = None
    turns: int | None = 1  # None for a loop whose length the host must ask for


def parse(text: str) -> list[Instruction]:
    """The instructions of the program's entry."""
    lines: dict[str, list[str]] = {}
    entry = current = ""
    for line in text.splitlines():
        if header := _COMPUTATION.match(line):
            current = header[2]
            entry = current if header[1] else entry
        elif line.startswith(" "):
            lines.setdefault(current, []).append(line)

    def instructions(computation: str) -> Iterator[Instruction]:
        for line in lines[computation]:
            if not (found := _OPCODE.search(line)) or found[1] in _NO_KERNEL:
                continue
            origin = "".join(re.findall(r'op_name="(.*?)"', line))
            if found[1] not in ("while", "conditional", "call"):
                yield Instruction(found[1], origin)
                continue
            callees = re.findall(r"[\w.\-]+", " ".join(_CALLEES.findall(line)))
            inner = [one for callee in callees for one in instructions(callee)]
            known = _TRIP_COUNT.search(line)
            turns = int(known[1]) if known else None if found[1] == "while" else 1
            yield Instruction(found[1], origin, inner, turns)

    return list(instructions(entry))


def kernels(instructions: list[Instruction]) -> int:
    """How many kernels and copies they launch. A loop of unknown length counts once."""
    return sum(
        1 if one.inner is None else (one.turns or 1) * kernels(one.inner) for one in instructions
    )


def host_waits(instructions: list[Instruction]) -> int:
    """The loops and branches for which the host fetches a value before it can go on."""
    return sum(
        (one.turns is None or one.opcode == "conditional") + host_waits(one.inner or [])
        for one in instructions
    )


def find_loop(instructions: list[Instruction], scope: str) -> tuple[list[Instruction], int] | None:
    """The body of the outermost loop in a named `scope`, and how often it runs in all."""
    for one in instructions:
        if one.inner is None:
            continue
        if one.opcode == "while" and re.search(rf"\b{scope}\b", one.origin):
            return one.inner, one.turns or 1
        if found := find_loop(one.inner, scope):
            return found[0], found[1] * (one.turns or 1)
    return None
