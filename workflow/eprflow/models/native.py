"""Kernels of our own inside XLA's programs on the CPU. LLVM compiles them in milliseconds, with no C compiler.

XLA calls them through its foreign function interface, a stable binary one that `xla/ffi/api/c_api.h` describes.
"""

import contextlib
import ctypes
import functools
import re
from collections.abc import Callable, Iterator
from ctypes import c_int32, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import jax
from llvmlite import binding, ir

MAJOR_VERSION = 0  # of the interface. A new minor one only adds fields at the ends of these structures.
BYTE, INT, LONG = (ir.IntType(bits) for bits in (8, 32, 64))
POINTER, FLOAT = BYTE.as_pointer(), ir.FloatType()
ENTRY_BYTES = 4


class Registers(NamedTuple):
    lanes: int  # floats in each
    for_sums: int  # how many may hold sums


USUAL, WIDE = Registers(8, 12), Registers(16, 26)

_engines: list[Any] = []  # they own the machine code


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": [("struct_size", c_size_t), *fields.items()]})


_Buffer = _structure(extension=c_void_p, dtype=c_int32, data=c_void_p, rank=c_int64, dims=c_void_p)
_Buffers = _structure(extension=c_void_p, size=c_int64, types=c_void_p, items=c_void_p)
_Call = _structure(extension=c_void_p, api=c_void_p, context=c_void_p, stage=c_int32, args=_Buffers, results=_Buffers)
_Enquiry = _structure(kind=c_int32, next=c_void_p, metadata=c_void_p)
_Version = _structure(extension=c_void_p, major=c_int32, minor=c_int32)
_Metadata = _structure(version=_Version, traits=c_int32, state_type=c_int64)


class Buffer(NamedTuple):
    """Pointers to an array's entries, in row-major order, and to its shape."""

    data: Any
    shape: Any


def _long(number: Any) -> Any:
    return LONG(number) if isinstance(number, int) else number


def in_every_lane(b: ir.IRBuilder, value: Any, vector: ir.VectorType) -> Any:
    first = b.insert_element(vector(None), value, INT(0))
    return b.shuffle_vector(first, first, ir.VectorType(INT, vector.count)(None))


class Builder(ir.IRBuilder):
    """LLVM's, with arrays, variables and loops."""

    def place(self, pointer: Any, kind: Any, offset: Any) -> Any:
        """Where a value of this `kind` lies, `offset` bytes after `pointer`."""
        return self.bitcast(self.gep(pointer, [_long(offset)]), kind.as_pointer())

    def read(self, pointer: Any, kind: Any, offset: Any = 0) -> Any:
        return self.load(self.place(pointer, kind, offset), align=4)

    def write(self, value: Any, pointer: Any, offset: Any) -> None:
        self.store(value, self.place(pointer, value.type, offset), align=4)

    def fetch_early(self, pointer: Any, offset: Any) -> None:
        """Ask for a line of memory that will soon be read. It does no harm if that lies beyond the array."""
        kind = ir.FunctionType(ir.VoidType(), [POINTER, INT, INT, INT])
        prefetch = self.module.declare_intrinsic("llvm.prefetch", [POINTER], kind)
        reading, second_cache, data = INT(0), INT(2), INT(1)
        self.call(prefetch, [self.place(pointer, BYTE, offset), reading, second_cache, data])

    def size(self, buffer: Buffer, axis: int) -> Any:
        return self.read(buffer.shape, LONG, axis * ctypes.sizeof(c_int64))

    def matrix(self, stack: Buffer, number: Any) -> Buffer:
        """`stack[number]`, of an array with three axes."""
        first = self.offset(number, self.mul(self.size(stack, 1), self.size(stack, 2)))
        return Buffer(self.place(stack.data, BYTE, first), self.place(stack.shape, BYTE, ctypes.sizeof(c_int64)))

    def lesser(self, first: Any, second: Any) -> Any:
        return self.select(self.icmp_signed("<", first, second), first, second)

    def offset(self, row: Any, length: Any, column: Any = 0) -> Any:
        """In bytes, of an entry in an array whose rows have this `length`."""
        return self.mul(self.add(self.mul(row, _long(length)), _long(column)), LONG(ENTRY_BYTES))

    def accumulate(self, total: Any, factor: Any, vector: Any, sign: int = 1) -> None:
        """The variable `total` gains `sign` × `factor` × `vector`."""
        term = self.fmul(in_every_lane(self, factor, vector.type), vector, flags=["contract"])
        combine = self.fadd if sign > 0 else self.fsub
        self.store(combine(self.load(total), term, flags=["contract"]), total)

    def variable(self, value: Any) -> Any:
        with self.goto_entry_block():
            place = self.alloca(value.type)
        self.store(value, place)
        return place

    @contextlib.contextmanager
    def count_to(self, end: Any, start: Any = 0, step: int = 1) -> Iterator[Any]:
        """A loop over `range(start, end, step)`."""
        counter, (test, body, after) = self.variable(_long(start)), (self.append_basic_block() for _ in range(3))
        self.branch(test)
        self.position_at_end(test)
        number = self.load(counter)
        self.cbranch(self.icmp_signed("<", number, end), body, after)
        self.position_at_end(body)
        yield number
        self.store(self.add(number, LONG(step)), counter)
        self.branch(test)
        self.position_at_end(after)


@functools.cache
def interface_version() -> tuple[int, int] | None:
    """That of the installed XLA, or None if it is not one that we know how to speak."""
    with contextlib.suppress(OSError):
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
        found = [int(number) for number in re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)]
        if len(found) == 2 and found[0] == MAJOR_VERSION:
            return found[0], found[1]
    return None


def _answer_enquiry(b: Builder, enquiry: Any) -> None:
    """On registering a kernel, XLA calls it once to ask which version it was written for."""
    metadata, version = b.read(enquiry, POINTER, _Enquiry.metadata.offset), interface_version()
    assert version
    b.write(LONG(ctypes.sizeof(_Version)), metadata, _Metadata.version.offset)
    b.write(POINTER(None), metadata, _Metadata.version.offset + _Version.extension.offset)
    for field, number in zip((_Version.major, _Version.minor), version, strict=True):
        b.write(INT(number), metadata, _Metadata.version.offset + field.offset)
    b.write(INT(0), metadata, _Metadata.traits.offset)
    b.write(LONG(0), metadata, _Metadata.state_type.offset)


def _buffers(b: Builder, call: Any, field: Any, count: int) -> Iterator[Buffer]:
    items = b.read(call, POINTER, field.offset + _Buffers.items.offset)
    for number in range(count):
        buffer = b.read(items, POINTER, number * ctypes.sizeof(c_void_p))
        yield Buffer(*(b.read(buffer, POINTER, part.offset) for part in (_Buffer.data, _Buffer.dims)))


@functools.cache
def _host() -> dict[str, str]:
    host = {"cpu": binding.get_host_cpu_name()}
    with contextlib.suppress(RuntimeError):  # not every platform says
        host["features"] = binding.get_host_cpu_features().flatten()
    return host


def registers() -> Registers:
    return WIDE if "+avx512f" in _host().get("features", "").split(",") else USUAL


def _compiled(module: ir.Module, name: str) -> int:
    """The function's address."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(**_host(), jit=True)
    parsed, passes = binding.parse_assembly(str(module)), binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # keeps variables in registers
    passes.run(parsed, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    _engines.append(engine := binding.create_mcjit_compiler(parsed, machine))
    engine.finalize_object()
    return engine.get_function_address(name)


def register(name: str, arguments: int, emit: Callable[..., None]) -> None:
    """Make `name` a target of `jax.ffi.ffi_call`. `emit(builder, *arguments, result)` writes its body."""
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), name)
    b, call = Builder(function.append_basic_block()), function.args[0]
    enquiry = b.read(call, POINTER, _Call.extension.offset)
    with b.if_else(b.icmp_unsigned("!=", enquiry, POINTER(None))) as (asked, run):
        with asked:
            _answer_enquiry(b, enquiry)
        with run:
            emit(b, *_buffers(b, call, _Call.args, arguments), *_buffers(b, call, _Call.results, 1))
    b.ret(POINTER(None))  # no error
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(_compiled(module, name))), "cpu")
