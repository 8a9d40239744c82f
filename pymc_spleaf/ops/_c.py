"""PyTensor's C back end: generated code calls the library with no Python in between."""

from hashlib import sha256
from typing import Any

from pymc_spleaf._native import binding
from pymc_spleaf.ops._lengths import Length

# The address is looked up at the first call, since the compiled module outlives the process.
SUPPORT_CODE = """
struct spleaf_argument { void *data; npy_int64 size; };
typedef int (*spleaf_entry)(int, int, const spleaf_argument *, npy_int64);

static int spleaf_prepare(PyArrayObject **out, int ndim, npy_intp *shape, int type) {
    if (*out && PyArray_IS_C_CONTIGUOUS(*out) && PyArray_NDIM(*out) == ndim
        && PyArray_CompareLists(PyArray_DIMS(*out), shape, ndim))
        return 1;
    Py_XDECREF(*out);
    *out = (PyArrayObject *)PyArray_EMPTY(ndim, shape, type, 0);
    return *out != NULL;
}

static PyObject *spleaf_call_binding(const char *function, const char *format, int argument) {
    PyObject *binding = PyImport_ImportModule("pymc_spleaf._native.binding");
    if (!binding) return NULL;
    PyObject *result = PyObject_CallMethod(binding, function, format, argument);
    Py_DECREF(binding);
    return result;
}

static int spleaf_invoke(int isa, int routine, spleaf_argument *args, PyArrayObject **arrays,
                         int count) {
    static spleaf_entry entry = NULL;
    if (!entry) {
        PyObject *address = spleaf_call_binding("get_entry_address", NULL, 0);
        if (!address) return 0;
        entry = (spleaf_entry)PyLong_AsVoidPtr(address);
        Py_DECREF(address);
    }
    int held = 0;
    for (; held < count; held++) {
        if (!(arrays[held] = PyArray_GETCONTIGUOUS(arrays[held]))) break;
        args[held + 1].data = PyArray_DATA(arrays[held]);
        args[held + 1].size = PyArray_NDIM(arrays[held]) ? PyArray_SIZE(arrays[held]) : 1;
    }
    const int status = held == count ? entry(isa, routine, args, count + 1) : -1;
    while (held--) Py_DECREF(arrays[held]);
    if (status > 0) Py_XDECREF(spleaf_call_binding("raise_for_status", "i", status));
    return status == 0;
}
"""


def compute_cache_version(op: Any, node: Any) -> tuple[str]:
    """Hash the C source of `node`. The library is excluded: it is resolved at run time."""
    inputs = [f"x{k}" for k in range(len(node.inputs))]
    outputs = [f"y{k}" for k in range(len(node.outputs))]
    source = SUPPORT_CODE + generate_call_code(op, node, inputs, outputs, "")
    return (sha256(source.encode()).hexdigest(),)


def generate_call_code(op: Any, node: Any, inputs: list[str], outputs: list[str], fail: str) -> str:
    shapes = [
        [Length(f"PyArray_DIMS({name})[{axis}]") for axis in range(variable.ndim)]
        for name, variable in zip(inputs, node.inputs, strict=True)
    ]
    declarations, steps = [], []
    for k, shape in enumerate(op.get_output_shapes(shapes)):
        declarations.append(f"npy_intp shape{k}[] = {{{', '.join(map(str, [*shape, 0]))}}};")
        number_type = f"NPY_{node.outputs[k].dtype.upper()}"
        steps.append(f"spleaf_prepare(&{outputs[k]}, {len(shape)}, shape{k}, {number_type})")
    config, count = op.get_config(), len(inputs) + len(outputs)
    routine = binding.get_routine_id(op.routine)
    return f"""{{
    static npy_int64 config[] = {{{", ".join(map(str, [*config, 0]))}}};
    {" ".join(declarations)}
    if (!({" && ".join(steps)})) {{ {fail} }}
    PyArrayObject *arrays[] = {{{", ".join([*inputs, *outputs])}}};
    spleaf_argument args[{count + 1}];
    args[0].data = config;
    args[0].size = {len(config)};
    if (!spleaf_invoke({binding.isa}, {routine}, args, arrays, {count})) {{ {fail} }}
    }}"""
