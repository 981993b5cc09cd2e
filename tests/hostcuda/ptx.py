"""Reading PTX: kernels, their instructions, and which registers a thread must keep across a barrier."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

REGISTER = re.compile(r"%?[A-Za-z_][\w$]*")
_WRITE_NOTHING = {"st", "bra", "bar", "barrier", "ret", "exit", "trap", "label"}


class Variable(NamedTuple):
    name: str
    type: str
    bytes: int


class Instruction(NamedTuple):
    """`@!p setp.lt.s32 a, b, c` has the guard "!p", the operation "setp", two modifiers and three operands."""

    operation: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]
    guard: str = ""

    @property
    def is_barrier(self):
        return self.operation in ("bar", "barrier")


@dataclass
class Kernel:
    name: str
    parameters: list[Variable]
    registers: dict[str, str] = field(default_factory=dict)
    """The type of each."""
    shared: list[Variable] = field(default_factory=list)
    local: list[Variable] = field(default_factory=list)
    instructions: list[Instruction] = field(default_factory=list)
    dynamic: str = ""
    """The name of the shared memory that a launch sizes, if it uses any."""


def _variable(declaration):
    *qualifiers, name = declaration.split()
    name, _, count = name.rstrip("]").partition("[")
    kind = next(word[1:] for word in qualifiers if re.fullmatch(r"\.[bsuf]\d+", word))
    return Variable(name, kind, int(kind[1:]) // 8 * int(count or 1))


def split(text):
    """The text of each kernel, by its name."""
    parts = re.split(r"(?=\.entry )", re.sub(r"//.*", "", text))[1:]
    dynamic = re.findall(r"\.extern \.shared [^;]* (\w+)\[\];", text)
    # Shared memory of a function that several kernels call is declared outside them all.
    common = re.findall(r"^(\.shared [^;]* (\w+)\[\d+\]);", text, flags=re.MULTILINE)
    return {
        re.match(r"\.entry (\w+)", part)[1]: part[: part.rindex("}")]
        + "".join(f";.extern {name};" for name in dynamic if name in part)
        + "".join(f";{declaration};" for declaration, name in common if name in part)
        for part in parts
    }


def parameters(text):
    return [_variable(one) for one in re.search(r"\(([^)]*)\)", text)[1].split(",") if one.strip()]


def parse(name, text):
    kernel = Kernel(name, parameters(text))
    # Braces on their own open a scope for scratch registers, whose names may then be used again.
    body = re.sub(r"^(\$\w+):", r"label \1;", text.partition("{")[2], flags=re.MULTILINE)
    for statement in body.split(";"):
        _read(kernel, " ".join(statement.lstrip("{} \t\n").split()))
    return kernel


def _read(kernel, statement):
    if statement.startswith(".reg"):
        _, kind, names = statement.split(maxsplit=2)
        for stem, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", names):
            kernel.registers |= dict.fromkeys([f"{stem}{k}" for k in range(int(count))] if count else [stem], kind[1:])
    elif statement.startswith(".extern"):
        kernel.dynamic = statement.split()[1]
    elif statement.startswith((".shared", ".local")):
        (kernel.shared if statement.startswith(".shared") else kernel.local).append(_variable(statement))
    elif statement and not statement.startswith(".pragma"):
        guard, operation, listed = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", statement).groups("")
        operation, *modifiers = operation.split(".")
        operands = (operand.strip() for operand in re.findall(r"\s*\{[^}]*\}|[^,]+", listed))
        kernel.instructions.append(Instruction(operation, tuple(modifiers), tuple(operands), guard))


def live_at_barriers(kernel):
    """For the position of each barrier, the registers that may be read after it before they are written."""
    if not any(one.is_barrier for one in kernel.instructions):
        return {}
    bits = {name: 1 << number for number, name in enumerate(kernel.registers)}

    def named_in(*operands):
        return sum({bits.get(name, 0) for name in REGISTER.findall(" ".join(operands))})

    effects = []
    for one in kernel.instructions:
        first_read = one.operation not in _WRITE_NOTHING
        effects.append(
            (named_in(one.guard, *one.operands[first_read:]), 0 if one.guard else named_in(*one.operands[:first_read]))
        )
    at_labels, at_barriers, has_changed = {}, {}, True
    while has_changed:
        live, has_changed = 0, False
        for position in reversed(range(len(effects))):
            one, (reads, overwrites) = kernel.instructions[position], effects[position]
            if one.operation in ("bra", "ret", "exit"):
                live = (live if one.guard else 0) | (at_labels.get(one.operands[0], 0) if one.operands else 0)
            live = live & ~overwrites | reads
            if one.is_barrier:
                at_barriers[position] = live
            elif one.operation == "label" and at_labels.get(one.operands[0], 0) != live:
                at_labels[one.operands[0]], has_changed = live, True
    return {position: [name for name, bit in bits.items() if live & bit] for position, live in at_barriers.items()}
