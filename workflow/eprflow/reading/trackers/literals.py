"""Reading plain texts, numbers, tuples, lists and dictionaries off a pickle, without unpickling it.

PyTables pickles every attribute that is no plain array, and pandas keeps the names of a table's columns in such
attributes. `pickletools.genops` only lists a pickle's instructions. Here they are followed where they build a literal.
Nothing is imported or called: whatever any other instruction would build is `UNKNOWN`.
"""

import pickletools
from typing import Any

UNKNOWN = object()
CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
SCALARS = ("INT", "BININT", "LONG", "FLOAT", "BINFLOAT", "STRING", "BINSTRING", "UNICODE", "BINUNICODE")


def literal(content: bytes) -> Any:
    """Return the value that a pickle spells out. A ValueError is raised if the content is no whole pickle."""
    stack: list[Any] = []
    below_marks: list[list[Any]] = []
    memo: dict[Any, Any] = {}
    try:
        for opcode, argument, _ in pickletools.genops(content):
            name, taken = opcode.name, opcode.stack_before
            if name == "MARK":
                below_marks.append(stack)
                stack = []
            elif name.endswith("PUT") or name == "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            elif name.endswith("GET"):
                stack.append(memo[argument])
            elif name != "STOP":
                operands: list[Any] = []
                if pickletools.markobject in taken:
                    operands, stack = stack, below_marks.pop()
                    taken = taken[: taken.index(pickletools.markobject)]
                for _ in taken:
                    operands.insert(0, stack.pop())
                stack += [_built(name, argument, operands)] * len(opcode.stack_after)
        (value,) = stack
    except (LookupError, TypeError) as error:
        raise ValueError("an attribute is damaged") from error
    return value


def _built(name: str, argument: Any, operands: list[Any]) -> Any:
    if name in CONSTANTS:
        return CONSTANTS[name]
    if name.removeprefix("SHORT_").startswith(SCALARS):
        return argument
    if "TUPLE" in name:  # the name of a column nests no deeper, and deeper tuples can take forever to compare
        return tuple(UNKNOWN if isinstance(item, tuple) else item for item in operands)
    if name.endswith("LIST"):
        return operands
    if name.endswith("DICT"):
        return dict(zip(operands[::2], operands[1::2], strict=True))
    if name.startswith("APPEND") and isinstance(operands[0], list):
        operands[0].extend(operands[1:])
        return operands[0]
    if name.startswith("SETITEM") and isinstance(operands[0], dict):
        operands[0].update(zip(operands[1::2], operands[2::2], strict=True))
        return operands[0]
    return UNKNOWN
