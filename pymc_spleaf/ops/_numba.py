"""The Numba back end: a native call by symbol name, so that compiled functions can be cached."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_spleaf._native import binding
from pymc_spleaf.ops._base import NativeOp
from pymc_spleaf.ops._lengths import Length

SYMBOL = "pymc_spleaf_call"
BUILD_HASH = sha256(binding.LIBRARY_PATH.read_bytes() + Path(__file__).read_bytes()).hexdigest()

llvmlite.binding.add_symbol(SYMBOL, binding.get_entry_address())

INT, WORD, DOUBLE, POINTER = ir.IntType(32), ir.IntType(64), ir.DoubleType(), cgutils.voidptr_t
ARGUMENT = ir.LiteralStructType([POINTER, WORD])


def _get_pointer_and_size(
    context: Any, builder: Any, numba_type: Any, value: Any
) -> tuple[Any, Any]:
    if not isinstance(numba_type, types.Array):  # PyTensor may pass a 0-d tensor as a plain number
        number = context.cast(builder, value, numba_type, types.float64)
        return cgutils.alloca_once_value(builder, number), WORD(1)
    array = context.make_array(numba_type)(context, builder, value)
    return array.data, array.nitems


def _make_invoker(op: NativeOp) -> Callable:
    """Return an intrinsic that calls the routine of `op`.

    Direct IR compiles fast, and the argument tuple keeps the arrays alive.
    """
    config = ir.Constant(ir.ArrayType(WORD, len(op.get_config()) + 1), [*op.get_config(), 0])
    selection = [INT(binding.isa), INT(binding.get_routine_id(op.routine))]

    def emit_ir(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = [
            (
                context.insert_unique_const(builder.module, ".spleaf", config),
                WORD(len(op.get_config())),
            )
        ]
        for numba_type, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            fields.append(_get_pointer_and_size(context, builder, numba_type, value))
        table = cgutils.alloca_once(builder, ARGUMENT, size=len(fields))
        for k, (pointer, size) in enumerate(fields):
            builder.store(builder.bitcast(pointer, POINTER), cgutils.gep(builder, table, k, 0))
            builder.store(size, cgutils.gep(builder, table, k, 1))
        prototype = ir.FunctionType(INT, [INT, INT, table.type, WORD])
        entry = cgutils.get_or_insert_function(builder.module, prototype, SYMBOL)
        status = builder.call(entry, [*selection, table, WORD(len(fields))])
        for code, (error, message) in binding.ERRORS.items():
            with cgutils.if_unlikely(builder, builder.icmp_signed("==", status, INT(code))):
                context.call_conv.return_user_exc(builder, error, (message,))
        return context.get_dummy_value()

    @intrinsic
    def invoke_routine(typing_context: Any, arrays: Any) -> Any:
        return types.none(arrays), emit_ir

    return invoke_routine


def _make_allocator(count: int) -> Callable:
    """Return an intrinsic that makes `count` 0-d arrays in one allocation.

    An allocation takes longer than most operations on a scalar.
    """
    scalar = types.Array(types.float64, 0, "C")
    result = types.UniTuple(scalar, count)

    def emit_ir(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.nrt.meminfo_alloc(builder, context.get_constant(types.intp, 8 * count))
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), DOUBLE.as_pointer())
        arrays = []
        for k in range(count):
            array = context.make_array(scalar)(context, builder)
            entry = builder.gep(data, [WORD(k)])
            populate_array(array, data=entry, shape=[], strides=[], itemsize=8, meminfo=memory)
            arrays.append(array._getvalue())
            if k:  # the first array owns the allocation's initial reference
                context.nrt.incref(builder, scalar, arrays[k])
        return context.make_tuple(builder, result, arrays)

    @intrinsic
    def allocate_scalars(typing_context: Any) -> Any:
        return result(), emit_ir

    return allocate_scalars


@register_funcify_and_cache_key(NativeOp)
def _funcify_native_op(op: NativeOp, node: Any, **kwargs: Any) -> tuple[Callable, str]:
    inputs = [f"x{k}" for k in range(len(node.inputs))]
    outputs = [f"y{k}" for k in range(len(node.outputs))]
    named_inputs = list(zip(inputs, node.inputs, strict=True))
    shapes = op.get_output_shapes(
        [[Length(f"{x}.shape[{k}]") for k in range(v.ndim)] for x, v in named_inputs]
    )
    arguments = [f"np.ascontiguousarray({x})" if v.ndim else x for x, v in named_inputs]
    lines = [f"def {op.routine}({', '.join(inputs)}):"]
    scalars = []
    for name, shape, variable in zip(outputs, shapes, node.outputs, strict=True):
        if not shape and variable.dtype == "float64":
            scalars.append(name)
            continue
        lengths = "".join(f"{length}, " for length in shape)
        lines.append(f"    {name} = np.empty(({lengths}), np.{variable.dtype})")
    if scalars:
        lines.append(f"    {', '.join(scalars)}, = allocate()")
    lines.append(f"    invoke(({', '.join(arguments + outputs)}))")
    lines.append(f"    return {', '.join(outputs)}")
    source = "\n".join(lines)
    scope: dict[str, Any] = {"np": np, "invoke": _make_invoker(op), "__name__": __name__}
    scope["allocate"] = _make_allocator(len(scalars))
    exec(source, scope)
    key = sha256(
        repr((BUILD_HASH, binding.ERRORS, binding.isa, op.get_config(), source)).encode()
    ).hexdigest()
    return numba_njit(scope[op.routine]), key
