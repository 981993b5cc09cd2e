"""PTX as C. A kernel becomes a function that runs one thread from one barrier to the next; see block.h.

An instruction or a modifier that is not known here is an error, never a guess.
"""

import re
from pathlib import Path

from . import ptx

_C_TYPES = {"f32": "float", "f64": "double", "pred": "uint8_t"} | {
    f"{kind}{bits}": f"{'' if kind == 's' else 'u'}int{bits}_t" for kind in "bsu" for bits in (8, 16, 32, 64)
}
_SPECIAL = {"%tid.x": "thread", "%ntid.x": "launch->threads", "%ctaid.x": "block", "%nctaid.x": "launch->blocks"}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}
_MODIFIERS = {
    "rn",
    "approx",
    "ftz",
    "lo",
    "hi",
    "wide",
    "uni",
    "sync",
    "to",
    "nc",
    "v2",
    "v4",
    "global",
    "shared",
    "local",
    "param",
}
_MODIFIERS |= {"shiftamt", "nan", "num", *_C_TYPES, *_ROUNDINGS, *_RELATIONS, *(f"{name}u" for name in _RELATIONS)}
_GAP = 256
"""Between shared arrays, so that running off one does not land in the next."""


def translate(name, text):
    return Path(__file__).with_name("block.h").read_text() + _Translator(ptx.parse(name, text)).text()


def _identifier(name):
    return "v_" + re.sub(r"\W", "_", name)


def _listed(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


def _as(kind, text, held_as):
    """The same bits, as another type."""
    if (kind[0] == "f") == (held_as[0] == "f"):
        return f"(({_C_TYPES[kind]})({text}))"
    return f"as_{kind}({text})" if kind[0] == "f" else f"(({_C_TYPES[kind]})bits_of_{held_as}({text}))"


class _Translator:
    def __init__(self, kernel):
        self._kernel, self._kept, self._sites = kernel, ptx.live_at_barriers(kernel), 0
        self._symbols = _SPECIAL | {
            one.name: f"(uint64_t)launch->parameters[{k}]" for k, one in enumerate(kernel.parameters)
        }
        self._shared, self._local_bytes, offset = [], 0, _GAP
        for variable in kernel.shared:
            self._symbols[variable.name] = str(offset)
            self._shared.append(f"{{{offset}, {variable.bytes}}}")
            offset += variable.bytes + -variable.bytes % 16 + _GAP
        if kernel.dynamic:
            self._symbols[kernel.dynamic] = str(offset)
            self._shared.append(f"{{{offset}, launch->shared_bytes}}")
        for variable in kernel.local:
            self._symbols[variable.name] = f"(uint64_t)(local + {self._local_bytes})"
            self._local_bytes += variable.bytes + -variable.bytes % 16

    def text(self):
        kernel = self._kernel
        body = "\n".join(self._statement(position, one) for position, one in enumerate(kernel.instructions))
        registers = "".join(f"{_C_TYPES[kind]} {_identifier(name)};" for name, kind in kernel.registers.items())
        resumptions = "".join(f"case {position + 1}: goto after_{position};" for position in self._kept)
        kept = max(map(len, self._kept.values()), default=0)
        return f"""
static Site sites[{self._sites + 1}];
static int advance(const Launch* launch, unsigned block, unsigned thread, int from, uint64_t* kept, char* local) {{
{registers}
switch (from) {{ {resumptions} }}
{body}
return FINISHED;
}}
int launch_kernel(const Launch* launch) {{
const Span shared[] = {{{", ".join([*self._shared, "{0, 0}"])}}};
const Kernel kernel = {{advance, sites, {self._sites}, {kept}, {self._local_bytes}, shared}};
return run_checked(&kernel, launch);
}}
"""

    def _statement(self, position, one):
        if one.operation == "label":
            return f"{_identifier(one.operands[0])}:;"
        handler = getattr(self, f"_op_{one.operation}", self._arithmetic if one.operation in _OPERATORS else None)
        if not (handler or one.is_barrier) or not _MODIFIERS.issuperset(one.modifiers):
            raise NotImplementedError(f"tests/hostcuda cannot yet translate {one}")
        self._now, self._types = one, [word for word in one.modifiers if word in _C_TYPES]
        code = self._barrier(position) if one.is_barrier else handler(*one.operands)
        return f"if ({self._get(one.guard, 'pred')}) {{ {code} }}" if one.guard else f"{{ {code} }}"

    # Operands. Unless a type is given, it is the instruction's.

    @property
    def _type(self):
        return self._types[-1]

    @property
    def _bits(self):
        return int(self._type[1:])

    def _has(self, modifier):
        return modifier in self._now.modifiers

    def _flushed(self, text, kind):
        return f"flush({text})" if kind == "f32" and self._has("ftz") else text

    def _get(self, operand, kind=None):
        kind = kind or self._type
        if operand.startswith("!"):
            return f"!{self._get(operand[1:], kind)}"
        if operand in self._kernel.registers:
            return self._flushed(_as(kind, _identifier(operand), self._kernel.registers[operand]), kind)
        if re.fullmatch("0[fd][0-9A-F]+", operand):
            return self._flushed(_as(kind, f"0x{operand[2:]}ULL", "b64"), kind)
        if re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
            return f"({operand} != 0)" if kind == "pred" else _as(kind, f"{operand.rstrip('U')}ULL", "b64")
        return _as(kind, self._symbols[operand], "b64")

    def _set(self, register, text, kind=None):
        kind = kind or self._type
        value = self._flushed(f"({_C_TYPES[kind]})({text})", kind)
        return (
            ""
            if register == "_"
            else f"{_identifier(register)} = {_as(self._kernel.registers[register], value, kind)};"
        )

    def _call(self, function, out, *operands):
        return self._set(out, f"{function}{'f' * (self._type == 'f32')}({', '.join(map(self._get, operands))})")

    # Control.

    def _barrier(self, position):
        slots = [
            (f"*({_C_TYPES[self._kernel.registers[name]]}*)&kept[{k}]", _identifier(name))
            for k, name in enumerate(self._kept[position])
        ]
        saving, restoring = ("".join(form.format(*slot) for slot in slots) for form in ("{0} = {1};", "{1} = {0};"))
        return f"{saving} return {position + 1}; after_{position}: {restoring};"

    def _op_bra(self, label):
        return f"goto {_identifier(label)};"

    def _op_ret(self):
        return "return FINISHED;"

    # Memory.

    def _pointer(self, operand, count, access):
        base, _, offset = operand.strip("[] ").partition("+")
        address = f"{self._get(base, 'u64')} + ({offset or 0})"
        if self._has("shared"):
            address = f"(uint64_t)shared_memory + (uint32_t)({address})"
        if not self._has("param"):
            site, self._sites = f"&sites[{self._sites}]", self._sites + 1
            address = f"checked({site}, {address}, {count * self._bits // 8}, {access})"
        return f"{_C_TYPES[self._type]}* at = (void*)({address});"

    def _op_ld(self, out, address):
        pointer = self._pointer(address, len(_listed(out)), "CACHED_READ" if self._has("nc") else "READ")
        return pointer + "".join(self._set(register, f"at[{k}]") for k, register in enumerate(_listed(out)))

    def _op_st(self, address, values):
        pointer = self._pointer(address, len(_listed(values)), "WRITE")
        return pointer + "".join(f"at[{k}] = {self._get(value)};" for k, value in enumerate(_listed(values)))

    def _op_cvta(self, out, address):
        shift = f" {'-' if self._has('to') else '+'} (uint64_t)shared_memory" if self._has("shared") else ""
        return self._set(out, self._get(address) + shift)

    def _op_mov(self, out, value):
        outs, values = _listed(out), _listed(value)
        if len(outs) == len(values):
            return self._set(out, self._get(value))
        bits = self._bits // max(len(outs), len(values))
        if len(values) > 1:
            return self._set(
                out,
                " | ".join(f"(uint64_t){self._get(part, f'b{bits}')} << {k * bits}" for k, part in enumerate(values)),
            )
        return "".join(self._set(part, f"{self._get(value)} >> {k * bits}", f"b{bits}") for k, part in enumerate(outs))

    # Arithmetic.

    def _op_cvt(self, out, value):
        rounding = next((function for name, function in _ROUNDINGS.items() if self._has(name)), "")
        return self._set(out, f"{rounding}({self._get(value)})", self._types[0])

    def _arithmetic(self, out, a, b):
        return self._set(out, f"{self._get(a)} {_OPERATORS[self._now.operation]} {self._get(b)}")

    def _op_mad(self, out, a, b, addend):
        kind = f"{self._type[0]}{2 * self._bits}" if self._has("wide") else self._type
        if self._has("hi"):
            product = (
                f"(({'' if kind[0] == 's' else 'unsigned '}__int128){self._get(a)} * {self._get(b)} >> {self._bits})"
            )
        else:
            product = f"({_C_TYPES[kind]}){self._get(a)} * {self._get(b)}"
        return self._set(out, f"{product} + {self._get(addend, kind)}", kind)

    def _op_mul(self, out, a, b):
        return self._arithmetic(out, a, b) if self._type[0] == "f" else self._op_mad(out, a, b, "0")

    def _op_fma(self, out, a, b, c):
        return self._call("fma", out, a, b, c)

    def _op_sqrt(self, out, a):
        return self._call("sqrt", out, a)

    def _op_rcp(self, out, a):
        return self._set(out, f"1 / {self._get(a)}")

    def _op_neg(self, out, a):
        return self._set(out, f"-{self._get(a)}")

    def _op_abs(self, out, a):
        return self._call("fabs", out, a) if self._type[0] == "f" else self._set(out, f"llabs({self._get(a)})")

    def _op_min(self, out, a, b):
        if self._type[0] == "f":
            return self._call(f"f{self._now.operation}", out, a, b)
        a, b = self._get(a), self._get(b)
        return self._set(out, f"{a} {'<' if self._now.operation == 'min' else '>'} {b} ? {a} : {b}")

    _op_max = _op_min

    def _op_setp(self, out, a, b):
        test, a, b = self._now.modifiers[0], self._get(a), self._get(b)
        unordered = f"({a} != {a} || {b} != {b})"
        if test in ("nan", "num"):
            return self._set(out, f"{unordered} == {int(test == 'nan')}", "pred")
        holds = f"{a} {_RELATIONS[test[:2]]} {b}"
        return self._set(out, f"{unordered} || {holds}" if len(test) == 3 else f"!{unordered} && {holds}", "pred")

    def _op_selp(self, out, a, b, condition):
        return self._set(out, f"{self._get(condition, 'pred')} ? {self._get(a)} : {self._get(b)}")

    # Bits.

    def _op_not(self, out, a):
        return self._set(out, f"{'!' if self._type == 'pred' else '~'}{self._get(a)}")

    def _op_shl(self, out, a, places):
        places = self._get(places, "u32")
        return self._set(out, f"{places} < {self._bits} ? {self._get(a)} << {places} : 0")

    def _op_shr(self, out, a, places):
        a, places = self._get(a), self._get(places, "u32")
        return self._set(out, f"{places} < {self._bits} ? {a} >> {places} : -({a} < 0)")

    def _op_popc(self, out, a):
        return self._set(out, f"__builtin_popcountll({self._get(a)})", "u32")

    def _op_clz(self, out, a):
        return self._set(out, f"{self._bits} - bit_length({self._get(a)})", "u32")

    def _op_bfind(self, out, a):
        assert self._type[0] == "u", self._now
        length = f"bit_length({self._get(a)})"
        found = f"{self._bits} - {length}" if self._has("shiftamt") else f"{length} - 1"
        return self._set(out, f"{self._get(a)} ? {found} : -1", "u32")

    def _op_brev(self, out, a):
        return self._set(out, f"reversed({self._get(a)}) >> {64 - self._bits}")

    def _op_bfi(self, out, field, into, start, length):
        start = self._get(start, "u32")
        mask = f"(uint64_t)((((unsigned __int128)1 << {self._get(length, 'u32')}) - 1) << {start})"
        return self._set(out, f"{self._get(into)} & ~{mask} | (uint64_t){self._get(field)} << {start} & {mask}")
