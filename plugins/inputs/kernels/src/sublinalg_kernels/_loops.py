"""The loops around a formula, written in LLVM's vectors and compiled for this processor.

Compiling one takes some hundredths of a second, so nothing is kept on disk, and any sum or product
of kernels is as fused as a single one.

Every loop has two sides. The points of the wide side lie across the lanes of a vector, and those of
the narrow side are taken one at a time. A side is an array with a row for each coordinate, then
for the index and the diagonal entry if the formula has a diagonal, and then for each operand. It
has `LANES` spare columns. A span is the start and stop on the wide side, and then on the narrow.
"""

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import attrs
from llvmlite import binding, ir

from sublinalg_kernels._formula import Formula, nature_of, parts_of
from sublinalg_kernels._lanes import DOUBLES, INTEGERS, LANES, Code, Real

_INDEX, _LANE, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_TILE = 128  # points of the narrow side, whose partial sums stay in the first cache
_ARGUMENTS = "spans", "count", "numbers", "wide", "wide_step", "narrow", "narrow_step", "out"


@attrs.frozen
class Loop:
    """`out` gets each span's block, narrow by wide; or with `operands`, sums on the wide side."""

    formula: Formula
    coordinates: int
    numbers: int
    has_diagonal: bool
    wide_is_rows: bool
    operands: int = 0
    mirrored: bool = False
    """Sums for the narrow side are added too, which then is the same array."""


def _pointee(name: str) -> Any:
    is_count = name == "count" or name.endswith("step")
    return _INDEX if is_count else (_INDEX if name == "spans" else _DOUBLE).as_pointer()


class _Writer:
    def __init__(self, loop: Loop, estimates: bool) -> None:
        self.loop, self.module = loop, ir.Module()
        kind = ir.FunctionType(ir.VoidType(), list(map(_pointee, _ARGUMENTS)))
        function = ir.Function(self.module, kind, "run")
        self.given = dict(zip(_ARGUMENTS, function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.code = Code(self.builder, estimates=estimates)
        self.parts = 1 + nature_of(loop.formula)[0]
        self.leading = loop.coordinates + 2 * loop.has_diagonal
        self.sums = self.parts * loop.operands
        self.scratch = self.builder.alloca(DOUBLES, max(_TILE * self.sums * loop.mirrored, 2))
        self.numbers = [self.repeated(self.item("numbers", _INDEX(k))) for k in range(loop.numbers)]

    @contextlib.contextmanager
    def each(
        self, start: Any, stop: Any, step: int = 1, carried: list[Any] | None = None
    ) -> Iterator[Any]:
        """A loop of at least one round. Its body finds and updates the `carried` values."""
        builder = self.builder
        before = self.builder.block
        carried = [] if carried is None else carried
        body = builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        merged = [builder.phi(value.type) for value in (start, *carried)]
        for phi, value in zip(merged, (start, *carried), strict=True):
            phi.add_incoming(value, before)
        carried[:] = merged[1:]
        yield merged[0]
        following, after = builder.add(merged[0], _INDEX(step)), builder.append_basic_block()
        for phi, value in zip(merged, (following, *carried), strict=True):
            phi.add_incoming(value, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
        builder.position_at_end(after)

    def address(self, name: str, index: Any, row: int = 0, step: str | None = None) -> Any:
        if row:
            offset = self.builder.mul(self.given[f"{step or name}_step"], _INDEX(row))
            index = self.builder.add(index, offset)
        return self.builder.gep(self.given[name], [index])

    def item(self, name: str, index: Any, row: int = 0) -> Any:
        return self.builder.load(self.address(name, index, row))

    def vector_at(self, address: Any) -> Any:
        return self.builder.bitcast(address, DOUBLES.as_pointer())

    def load(self, address: Any) -> Real:
        return Real(self.code, self.builder.load(self.vector_at(address), align=8))

    def store(self, value: Real, address: Any) -> None:
        self.builder.store(value.value, self.vector_at(address), align=8)

    def spread(self, value: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _LANE(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_LANE, LANES)(None))

    def repeated(self, value: Any) -> Real:
        return Real(self.code, self.spread(value))

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def span(self, index: Any) -> list[Any]:
        first = self.builder.mul(index, _INDEX(4))
        return [self.item("spans", self.builder.add(first, _INDEX(k))) for k in range(4)]

    def values(self, wide: list[Real], narrow: list[Real]) -> list[Real]:
        rows, cols = (wide, narrow) if self.loop.wide_is_rows else (narrow, wide)
        parts = parts_of(self.loop.formula.write(zip(rows, cols, strict=True), iter(self.numbers)))
        if self.loop.has_diagonal:  # which is real
            pairs = zip(parts, (wide[-1], 0), strict=False)
            parts = [self.code.where(wide[-2], "==", narrow[-2], own, part) for part, own in pairs]
        return parts

    def narrow(self, index: Any, rows: range) -> list[Real]:
        return [self.repeated(self.item("narrow", index, row)) for row in rows]

    def write_blocks(self) -> None:
        builder, place = self.builder, [_INDEX(0)]
        with self.each(_INDEX(0), self.given["count"], carried=place) as index:
            start, stop, first, last = self.span(index)
            with self.each(first, last, carried=place) as point:
                narrow = self.narrow(point, range(self.leading))
                with self.each(start, stop, LANES, place) as at:
                    wide = [self.load(self.address("wide", at, k)) for k in range(self.leading)]
                    count = builder.mul(
                        self.least(builder.sub(stop, at), _INDEX(LANES)), _INDEX(self.parts)
                    )
                    self.put(self.values(wide, narrow), place[0], count)
                    place[0] = builder.add(place[0], count)

    def put(self, parts: list[Real], place: Any, count: Any) -> None:
        """The first `count` numbers, with real and imaginary parts in turns."""
        builder = self.builder
        if self.parts == 2:
            order = [k // 2 + k % 2 * LANES for k in range(2 * LANES)]
            masks = (ir.VectorType(_LANE, LANES)(order[k : k + LANES]) for k in (0, LANES))
            real, imag = (part.value for part in parts)
            parts = [Real(self.code, builder.shuffle_vector(real, imag, mask)) for mask in masks]
        is_whole = builder.icmp_signed("==", count, _INDEX(self.parts * LANES))
        spare = builder.bitcast(self.scratch, _DOUBLE.as_pointer())
        target = builder.select(is_whole, self.address("out", place), spare)
        for k, part in enumerate(parts):
            self.store(part, builder.gep(target, [_INDEX(k * LANES)]))
        with builder.if_then(builder.not_(is_whole)), self.each(_INDEX(0), count) as k:
            builder.store(
                builder.load(builder.gep(spare, [k])), self.address("out", builder.add(place, k))
            )

    def write_sums(self) -> None:
        builder = self.builder
        with self.each(_INDEX(0), self.given["count"]) as index:
            start, stop, first, last = self.span(index)
            with self.each(first, last, _TILE) as low:
                high = self.least(builder.add(low, _INDEX(_TILE)), last)
                if self.loop.mirrored:
                    with self.each(low, high) as point:
                        for partial in self.partials(point, low):
                            self.store(self.code.real(0), partial)
                with self.each(start, stop, LANES) as at:
                    self.sum_lanes(at, stop, low, high)
                if self.loop.mirrored:
                    with self.each(low, high) as point:
                        for row, partial in enumerate(self.partials(point, low)):
                            target = self.address("out", point, row, "wide")
                            total = builder.fadd(
                                builder.load(target), self.total(self.load(partial))
                            )
                            builder.store(total, target)

    def partials(self, point: Any, low: Any) -> list[Any]:
        first = self.builder.mul(self.builder.sub(point, low), _INDEX(self.sums))
        places = (self.builder.add(first, _INDEX(k)) for k in range(self.sums))
        return [self.builder.gep(self.scratch, [place]) for place in places]

    def total(self, lanes: Real) -> Any:
        builder, value = self.builder, lanes.value
        for shift in (4, 2, 1):
            mask = ir.VectorType(_LANE, LANES)([k ^ shift for k in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, mask))
        return builder.extract_element(value, _LANE(0))

    def sum_lanes(self, at: Any, stop: Any, low: Any, high: Any) -> None:
        builder, code = self.builder, self.code
        inside = builder.icmp_signed(
            "<", INTEGERS(list(range(LANES))), self.spread(builder.sub(stop, at))
        )

        def within(lanes: Real, otherwise: Real) -> Real:
            return Real(code, builder.select(inside, lanes.value, otherwise.value))

        def across(row: int) -> Real:
            return self.load(self.address("wide", at, row))

        # Lanes beyond the span repeat its point, with a weight of 0, so that they stay finite.
        wide = [
            within(across(k), self.repeated(self.item("wide", at, k))) for k in range(self.leading)
        ]
        operands = range(self.leading, self.leading + self.loop.operands)
        weights = [within(across(k), code.real(0)) for k in operands if self.loop.mirrored]
        sums = [code.real(0).value] * self.sums
        with self.each(low, high, carried=sums) as point:
            parts = self.values(wide, self.narrow(point, range(self.leading)))
            terms = itertools.product(parts, self.narrow(point, operands))
            sums[:] = [
                (Real(code, old) + a * x).value for old, (a, x) in zip(sums, terms, strict=True)
            ]
            for partial, (a, x) in zip(
                self.partials(point, low), itertools.product(parts, weights), strict=False
            ):
                self.store(self.load(partial) + a * x, partial)
        for row, value in enumerate(sums):
            target = self.address("out", at, row, "wide")
            self.store(self.load(target) + within(Real(code, value), code.real(0)), target)


@functools.cache
def _processor() -> tuple[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM does not know this one's
        return "", ""


@functools.lru_cache(256)
def compiled(loop: Loop) -> Callable[..., None]:
    """A function of `_ARGUMENTS`, as addresses and counts. It releases the interpreter lock."""
    writer = _Writer(loop, estimates=loop.operands > 0 and "+avx512f" in _processor()[1].split(","))
    writer.write_sums() if loop.operands else writer.write_blocks()
    writer.builder.ret_void()
    kinds = [ctypes.c_int64 if _pointee(one) == _INDEX else ctypes.c_void_p for one in _ARGUMENTS]
    return machine_code(writer.module, kinds)


def machine_code(module: Any, kinds: list[Any]) -> Callable[..., None]:
    """The module's function "run", whose arguments have these C types."""
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(name, features, opt=3, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address("run"))
    vars(function)["engine"] = engine  # which owns the machine code
    return function
