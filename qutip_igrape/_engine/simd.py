"""Vectors of 64 bytes for Numba kernels: eight doubles, or sixteen singles.

LLVM's own vectoriser will not keep accumulators in registers across a loop of gathered rows, so the
kernels spell their vectors out. LLVM lowers them to what the CPU has (AVX2, AVX-512, NEON).
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel.manager import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
SINGLE_LANES = 16
_IR_INT = ir.IntType(32)
_IR_VECTORS = {
    "f64": ir.VectorType(ir.DoubleType(), LANES),
    "f32": ir.VectorType(ir.FloatType(), SINGLE_LANES),
}

#: What an intrinsic returns: its signature, and the function that writes its LLVM code.
Lowering = tuple[Signature, Callable[..., ir.Value | None]]


class Vector(Protocol):
    """A register's lanes, as the kernels see them."""

    def __add__(self, other: "Vector") -> "Vector": ...

    def __sub__(self, other: "Vector") -> "Vector": ...

    def __mul__(self, other: "Vector") -> "Vector": ...


class _VectorType(types.Type):
    def __init__(self, element: str) -> None:
        self.element = element
        super().__init__(name=f"qutip_igrape.vector.{element}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _IR_VECTORS[numba_type.element])


def _vector_of(scalar: types.Type) -> _VectorType:
    return _VectorType(f"{scalar.name[0]}{scalar.bitwidth}")


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    pointer = _IR_VECTORS[_vector_of(array.dtype).element].as_pointer()
    return builder.bitcast(builder.gep(data, [args[1]]), pointer)


@intrinsic
def load(typing: Context, array: types.Array, index: types.Integer) -> Lowering:
    """The vector that starts at ``array[index]``, unchecked."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _vector_of(array.dtype)(array, types.intp), build


@intrinsic
def store(typing: Context, array: types.Array, index: types.Integer, value: types.Type) -> Lowering:
    """Write a vector from ``array[index]`` on, unchecked."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, types.intp, _vector_of(array.dtype)), build


@intrinsic
def splat(typing: Context, value: types.Type) -> Lowering:
    """The same number in every lane."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = _IR_VECTORS[signature.return_type.element]
        first = builder.insert_element(vector(None), args[0], _IR_INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_IR_INT, vector.count)(None))

    return _vector_of(value)(value), build


@intrinsic
def swapped(typing: Context, pair: types.Type, mask: types.Type) -> Lowering:
    """Two vectors of singles, each with lane ``i ^ mask`` in place of lane i."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        # LLVM shuffles only by constants, so there is a case for each mask.
        result = cgutils.alloca_once_value(builder, args[0])
        done = builder.append_basic_block()
        switch = builder.switch(args[1], done)
        for case in range(1, SINGLE_LANES):
            builder.position_at_end(block := builder.append_basic_block())
            switch.add_case(args[1].type(case), block)
            lanes = ir.VectorType(_IR_INT, SINGLE_LANES)([i ^ case for i in range(SINGLE_LANES)])
            parts = [
                builder.shuffle_vector(v, v, lanes) for v in cgutils.unpack_tuple(builder, args[0])
            ]
            builder.store(cgutils.pack_array(builder, parts), result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return pair(pair, types.intp), build


@intrinsic
def times_minus_i(typing: Context, value: types.Type) -> Lowering:
    """For complex numbers whose real and imaginary parts alternate along the lanes."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        count = args[0].type.count
        lanes = [count + lane - 1 if lane % 2 else lane + 1 for lane in range(count)]
        order = ir.VectorType(_IR_INT, count)(lanes)
        return builder.shuffle_vector(args[0], builder.fneg(args[0]), order)

    return value(value), build


@intrinsic
def fma(typing: Context, a: types.Type, b: types.Type, c: types.Type) -> Lowering:
    """``a * b + c``, fused where the CPU can."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = args[0].type
        name = f"llvm.fmuladd.v{vector.count}{a.element}"
        declared = ir.FunctionType(vector, [vector] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), args)

    return a(a, a, a), build


@intrinsic
def total(typing: Context, value: types.Type) -> Lowering:
    """The sum of the lanes."""

    def build(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        summed = args[0]
        while (half := summed.type.count // 2) > 0:
            low, high = (
                builder.shuffle_vector(
                    summed, summed, ir.VectorType(_IR_INT, half)([*range(k, k + half)])
                )
                for k in (0, half)
            )
            summed = builder.fadd(low, high)
        return builder.extract_element(summed, _IR_INT(0))

    return (types.float64 if value.element == "f64" else types.float32)(value), build


def _define_operator(python_operator: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def lanewise(typing: Context, a: types.Type, b: types.Type) -> Lowering:
        def build(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return a(a, a), build

    @overload(python_operator)
    def select(a: types.Type, b: types.Type) -> Callable[..., object] | None:
        def apply(a: types.Type, b: types.Type) -> types.Type:
            return lanewise(a, b)

        return apply if a == b and isinstance(a, _VectorType) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
