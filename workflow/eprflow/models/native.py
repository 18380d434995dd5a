"""Our kernels inside XLA's programs on the CPU.

`aggregate.py` and `product.py` hold the kernels and say what they gain. LLVM compiles them in milliseconds, with no C
compiler. XLA calls them through its foreign function interface, which `xla/ffi/api/c_api.h` describes.
"""

import contextlib
import ctypes
import functools
import os
import re
from collections.abc import Callable, Iterator
from ctypes import c_int32, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from llvmlite import binding, ir

from eprflow import runtime

MAJOR_VERSION = 0  # of that interface; a new minor version only adds fields at the ends of its structures
BYTE, INT, LONG = (ir.IntType(bits) for bits in (8, 32, 64))
POINTER, FLOAT = BYTE.as_pointer(), ir.FloatType()
ENTRY_BYTES = 4
# On the CPU our kernels do the heavy work. Optimising the rest harder takes longer and gains nothing.
CPU_OPTIONS = {"xla_backend_optimization_level": 1}
# With these a network compiles about three times as fast, and runs as many times more slowly.
QUICK_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


class Registers(NamedTuple):
    lanes: int  # floats in each
    for_sums: int  # how many may hold sums


USUAL, WIDE = Registers(8, 12), Registers(16, 26)

_kernels: dict[str, tuple] = {}  # the arguments of `register`, by name
_engines: list[Any] = []  # the machine code lives as long as these do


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
    """LLVM's builder, extended with arrays, variables and loops."""

    def place(self, pointer: Any, kind: Any, offset: Any) -> Any:
        """Return the address of a value of this `kind`, `offset` bytes after `pointer`."""
        return self.bitcast(self.gep(pointer, [_long(offset)]), kind.as_pointer())

    def read(self, pointer: Any, kind: Any, offset: Any = 0) -> Any:
        return self.load(self.place(pointer, kind, offset), align=4)

    def write(self, value: Any, pointer: Any, offset: Any) -> None:
        self.store(value, self.place(pointer, value.type, offset), align=4)

    def fetch_early(self, pointer: Any, offset: Any) -> None:
        """Ask for a line of memory that will soon be read. The line may lie beyond the array."""
        kind = ir.FunctionType(ir.VoidType(), [POINTER, INT, INT, INT])
        prefetch = self.module.declare_intrinsic("llvm.prefetch", [POINTER], kind)
        reading, second_cache, data = INT(0), INT(2), INT(1)
        self.call(prefetch, [self.place(pointer, BYTE, offset), reading, second_cache, data])

    def size(self, buffer: Buffer, axis: int) -> Any:
        return self.read(buffer.shape, LONG, axis * ctypes.sizeof(c_int64))

    def matrix(self, stack: Buffer, number: Any) -> Buffer:
        """Return `stack[number]`, for an array with three axes."""
        first = self.offset(number, self.mul(self.size(stack, 1), self.size(stack, 2)))
        return Buffer(self.place(stack.data, BYTE, first), self.place(stack.shape, BYTE, ctypes.sizeof(c_int64)))

    def lesser(self, first: Any, second: Any) -> Any:
        return self.select(self.icmp_signed("<", first, second), first, second)

    def offset(self, row: Any, length: Any, column: Any = 0) -> Any:
        """Return the offset in bytes of an entry, in an array whose rows have this `length`."""
        return self.mul(self.add(self.mul(row, _long(length)), _long(column)), LONG(ENTRY_BYTES))

    def accumulate(self, total: Any, factor: Any, vector: Any, sign: int = 1) -> None:
        """Add `sign` × `factor` × `vector` to the variable `total`."""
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
        """Emit a loop over `range(start, end, step)`."""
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
    """Return the version of the installed XLA's interface, or None if our kernels cannot use it."""
    with contextlib.suppress(OSError):
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
        numbers = [int(number) for number in re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)]
        if len(numbers) == 2 and numbers[0] == MAJOR_VERSION:
            return numbers[0], numbers[1]
    return None


def _answer_enquiry(b: Builder, enquiry: Any) -> None:
    """Tell XLA which version a kernel was written for. XLA asks once, when the kernel is registered."""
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
def host() -> dict[str, str]:
    host = {"cpu": binding.get_host_cpu_name()}
    with contextlib.suppress(RuntimeError):  # some platforms do not list their features
        host["features"] = binding.get_host_cpu_features().flatten()
    return host


def registers() -> Registers:
    return WIDE if "+avx512f" in host().get("features", "").split(",") else USUAL


def _address(module: ir.Module, name: str) -> int:
    """Compile a function, and return its address."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(**host(), jit=True)
    parsed, passes = binding.parse_assembly(str(module)), binding.create_new_module_pass_manager()
    passes.add_sroa_pass()  # keeps variables in registers
    passes.run(parsed, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    _engines.append(engine := binding.create_mcjit_compiler(parsed, machine))
    engine.finalize_object()
    return engine.get_function_address(name)


def register(name: str, arguments: int, emit: Callable[..., None]) -> None:
    """Make `name` a target of `jax.ffi.ffi_call`. `emit(builder, *arguments, result)` writes its body."""
    if name in _kernels:
        return
    _kernels[name] = (name, arguments, emit)
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), name)
    b, call = Builder(function.append_basic_block()), function.args[0]
    enquiry = b.read(call, POINTER, _Call.extension.offset)
    with b.if_else(b.icmp_unsigned("!=", enquiry, POINTER(None))) as (enquiring, running):
        with enquiring:
            _answer_enquiry(b, enquiry)
        with running:
            emit(b, *_buffers(b, call, _Call.args, arguments), *_buffers(b, call, _Call.results, 1))
    b.ret(POINTER(None))  # no error
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(_address(module, name))), "cpu")


def kernels() -> list[tuple]:
    """Return the arguments with which `register` was called, so that another process can call it again."""
    return list(_kernels.values())


def compiler_options() -> dict[str, int] | None:
    """Return the options for compiling a network."""
    if jax.default_backend() != "cpu":
        return None
    return _for_quick_compiling() if os.environ.get(runtime.UNOPTIMISED) else CPU_OPTIONS


@functools.cache
def _for_quick_compiling() -> dict[str, int]:
    """Return `QUICK_OPTIONS`, unless the installed XLA does not know them."""
    try:
        jax.jit(lambda: 0, compiler_options=QUICK_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return CPU_OPTIONS
    return QUICK_OPTIONS


def primitive(name: str, anywhere: Callable, on_the_cpu: Callable, result: Callable) -> Primitive:
    """Return a JAX primitive that runs a kernel on the CPU, and plain JAX on other devices and under `vmap`."""

    def batched(arrays: Any, axes: Any, **options: Any) -> Any:
        return jax.vmap(functools.partial(anywhere, **options), in_axes=tuple(axes))(*arrays), 0

    new = Primitive(name)
    new.def_impl(anywhere)
    new.def_abstract_eval(result)
    mlir.register_lowering(new, mlir.lower_fun(anywhere, multiple_results=False))
    mlir.register_lowering(new, mlir.lower_fun(on_the_cpu, multiple_results=False), platform="cpu")
    batching.primitive_batchers[new] = batched
    return new
