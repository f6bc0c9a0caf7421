"""Traces a user's model, and rewrites it as a plain list of the few layers that can be converted."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx
from torch import nn as tnn
from torch.nn.modules.dropout import _DropoutNd

from snnlab import nn
from snnlab.convert.parts import Add, Affine, Concatenate, Mean, Reshape
from snnlab.errors import InputError

INPUT = "input"
WEIGHTED = (tnn.Linear, tnn.Conv1d, tnn.Conv2d)
MAX_POOLS = (tnn.MaxPool1d, tnn.MaxPool2d, tnn.AdaptiveMaxPool1d, tnn.AdaptiveMaxPool2d)
MEAN_POOLS = (tnn.AvgPool1d, tnn.AvgPool2d, tnn.AdaptiveAvgPool1d, tnn.AdaptiveAvgPool2d)
PADDING = (tnn.ZeroPad1d, tnn.ZeroPad2d)
_POOLS: dict[str, Any] = {kind.__name__.lower(): kind for kind in (*MAX_POOLS, *MEAN_POOLS)}
_RESHAPES = {"view", "reshape", "flatten", "squeeze", "unsqueeze", "unflatten"}
_FINAL = {"softmax": tnn.Softmax, "logsoftmax": tnn.LogSoftmax, "sigmoid": tnn.Sigmoid}
_CURES = {
    "gelu silu elu selu leakyrelu prelu relu6 hardswish hardtanh mish tanh sigmoid softplus": "Use ReLU",
    "layernorm groupnorm instancenorm1d instancenorm2d localresponsenorm": "Use batch norm",
    "multiheadattention scaleddotproductattention transformerencoderlayer matmul bmm mul": (
        "Spikes cannot multiply each other: use convolutions or linear layers"
    ),
}


class Step(NamedTuple):
    name: str
    module: Any
    inputs: tuple[str, ...]
    shape: tuple[int, ...]  # of one sample's output


class Plan(NamedTuple):
    """The last step gives the scores, to which `final`, such as a softmax, applies."""

    steps: list[Step]
    final: torch.nn.Module

    def run(self, x: Tensor, seen: Any = None) -> Tensor:
        """As an ordinary network. `seen(step, output)` is called for each ReLU."""
        values, last_use = (
            {INPUT: x},
            {name: step.name for step in self.steps for name in step.inputs},
        )
        for step in self.steps:
            values[step.name] = step.module(*(values[name] for name in step.inputs))
            if seen is not None and isinstance(step.module, tnn.ReLU):
                seen(step, values[step.name])
            for name in {name for name in step.inputs if last_use[name] == step.name}:
                del values[name]
        return self.final(values[self.steps[-1].name])


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: torch.nn.Module, name: str) -> bool:
        return (
            type(module) is nn.Linear
            or isinstance(module, nn.Layer)
            or super().is_leaf_module(module, name)
        )


def _traced(model: torch.nn.Module) -> fx.GraphModule:
    tracer = _Tracer()
    try:
        return fx.GraphModule(model, tracer.trace(model))
    except Exception as error:  # the model's own code runs here
        inside = next(reversed(tracer.module_stack), None)
        where = f"layer {inside!r}" if inside else f"{type(model).__name__}.forward"
        raise InputError(
            f"Cannot convert {where}: it cannot be traced ({str(error).splitlines()[0][:100]}). "
            "Replace control flow that depends on the data by a fixed path."
        ) from error


def _kind(node: fx.Node, module: Any) -> str:
    name = (
        type(module).__name__
        if module is not None
        else getattr(node.target, "__name__", node.target)
    )
    return str(name).replace("_", "").lower()


def _affine(scale: Any, shift: Any, like: Tensor) -> Affine | None:
    """None if a constant would change the shape, or differ by sample."""
    constants = [torch.as_tensor(value).to(like) for value in (scale, shift)]
    if any(torch.broadcast_shapes(c.shape, like[:1].shape) != like[:1].shape for c in constants):
        return None
    return Affine(*(c[0] if c.dim() == like.dim() else c for c in constants))


def _arithmetic(kind: str, args: Any, varies: list[bool], kwargs: Any, out: Tensor) -> Any:
    if len(args) != 2 or kwargs:
        return None
    sign = -1.0 if kind == "sub" else 1.0
    if all(varies):
        return Add(sign) if kind in ("add", "sub") and args[0].dim() == args[1].dim() else None
    x, constant = args if varies[0] else args[::-1]
    if x.shape != out.shape:
        return None
    if kind in ("add", "sub"):
        return _affine(1, sign * constant, x) if varies[0] else _affine(sign, constant, x)
    if kind == "mul":
        return _affine(constant, 0, x)
    return _affine(1 / constant, 0, x) if varies[0] else None


def _translate(
    kind: str, module: Any, args: Any, varies: list[bool], kwargs: Any, out: Tensor
) -> Any:
    """The layer for one call, or None if there is none."""
    x: Any = args[0] if args else None
    if module is not None and not type(module).__module__.startswith(("torch.nn.", "snnlab.")):
        return None
    if isinstance(module, WEIGHTED):
        return copy.deepcopy(module) if x.dim() >= module.weight.dim() else None
    if isinstance(module, tnn.BatchNorm1d | tnn.BatchNorm2d) and module.running_var is not None:
        probes = module(torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])]))
        shift, one = probes.reshape(2, x.shape[1], -1)[..., 0].view(2, -1, *[1] * (x.dim() - 2))
        scale = (module.running_var + module.eps).rsqrt() * (module.weight if module.affine else 1)
        return Affine(scale.view_as(one), shift)
    if kind == "relu":
        return tnn.ReLU()
    if (
        isinstance(module, _DropoutNd)
        or kind.startswith("dropout")
        or kind in ("identity", "contiguous", "clone", "float")
    ):
        return tnn.Identity()
    if isinstance(module, PADDING) or (kind in _POOLS and module is not None):
        return copy.deepcopy(module)
    if kind in _POOLS:
        names = [
            "kernel_size",
            "stride",
            "padding",
            "dilation",
            "ceil_mode",
        ]  # where function and class differ
        options = dict(zip(names, args[1:], strict=False)) if kind.startswith("max") else {}
        return _POOLS[kind](*(() if options else args[1:]), **options, **kwargs)
    if kind in _RESHAPES and len(out) == len(x):
        return tnn.Flatten() if out.dim() == 2 and x.dim() > 1 else Reshape(tuple(out.shape[1:]))
    if (
        kind == "mean"
        and (dims := kwargs.get("dim", args[1] if len(args) > 1 else None)) is not None
    ):
        dims = [dim % x.dim() for dim in ([dims] if isinstance(dims, int) else dims)]
        return tnn.Sequential(Mean(dims), Reshape(tuple(out.shape[1:]))) if 0 not in dims else None
    if kind in ("cat", "concat", "concatenate"):
        dim = kwargs.get("dim", kwargs.get("axis", args[1] if len(args) > 1 else 0)) % out.dim()
        return Concatenate(dim - out.dim()) if dim and all(varies[: len(x)]) else None
    if kind in ("add", "sub", "mul", "div", "truediv"):
        return _arithmetic(kind, args, varies, kwargs, out)
    return None


def _refusal(node: fx.Node, module: Any, kind: str) -> InputError:
    cure = next((cure for kinds, cure in _CURES.items() if kind in kinds.split()), None)
    inside = next(reversed(node.meta.get("nn_module_stack") or {}), None)
    what = (
        f"{node.target!r} ({type(module).__name__})"
        if module is not None
        else f"{node.name!r} in {inside or 'forward'}"
    )
    cure = (
        cure or "Use linear layers, convolutions, batch norm, ReLU, pooling, sums and concatenation"
    )
    return InputError(f"Cannot convert {what}: it has no spiking form. {cure} in its place.")


def _fold(steps: list[Step]) -> list[Step]:
    """Move each scaling into the weights before it, if nothing else reads them."""
    kept: dict[str, Step] = {}
    moved: dict[str, str] = {}
    for step in steps:
        source = kept.get(moved.get(step.inputs[0], step.inputs[0]))
        readers = sum(step.inputs[0] in other.inputs for other in steps)
        if (
            isinstance(step.module, Affine)
            and source
            and isinstance(source.module, WEIGHTED)
            and readers == 1
        ):
            layer, own = (
                source.module,
                (len(source.module.weight), *[1] * (source.module.weight.dim() - 2)),
            )
            constants = step.module.scale, step.module.shift
            if len(own) == len(step.shape) and all(
                torch.broadcast_shapes(c.shape, own) == own for c in constants
            ):
                scale, shift = (constant.expand(own).flatten() for constant in constants)
                layer.weight = tnn.Parameter(layer.weight * scale.view(-1, *[1] * len(own)))
                layer.bias = tnn.Parameter(
                    shift + (0 if layer.bias is None else layer.bias * scale)
                )
                moved[step.name] = source.name
                continue
        kept[step.name] = step._replace(inputs=tuple(moved.get(name, name) for name in step.inputs))
    return list(kept.values())


@torch.no_grad()
def lower(model: torch.nn.Module, sample: Tensor) -> Plan:
    """`sample` is a batch of at least two. `model` is left as it is."""
    model = copy.deepcopy(model).eval()
    if _Tracer().is_leaf_module(model, ""):
        model = tnn.Sequential(model)
    graph = _traced(model)
    graph.graph.eliminate_dead_code(lambda node: node.op in ("placeholder", "output"))
    interpreter = fx.Interpreter(graph, garbage_collect_values=False)
    try:
        wanted = model(sample.clone())
        interpreter.run(sample.clone())
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"The model cannot take the calibration data, of shape [B, {str(list(sample.shape[1:]))[1:]}: "
            f"{str(error).splitlines()[0]}"
        ) from error
    if not isinstance(wanted, Tensor):
        raise InputError("Cannot convert a model with several outputs. Return only the scores.")

    first, *nodes, output = graph.graph.nodes
    values, names = interpreter.env, {first: INPUT}
    steps: list[Step] = []
    final: Any = tnn.Identity()
    layer: Any
    for node in nodes:
        sources: list[fx.Node] = []
        fx.map_arg((node.args, node.kwargs), lambda own, found=sources: found.append(own))  # type: ignore[misc]
        module = graph.get_submodule(node.target) if node.op == "call_module" else None
        kind, out = _kind(node, module), values[node]
        if (
            not any(own in names for own in sources)
            or kind in ("size", "dim")
            or (node.target is getattr and not isinstance(out, Tensor))
        ):
            continue  # a constant, or a size
        args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
        given = node.args[0] if node.args and isinstance(node.args[0], list | tuple) else node.args
        varies = [isinstance(own, fx.Node) and own in names for own in given]
        if (
            kind in _FINAL
            and list(node.users) == [output]
            and (kind == "sigmoid" or out.dim() == 2)
        ):
            layer, final = tnn.Identity(), _FINAL[kind](*[1] * (kind != "sigmoid"))
        else:
            layer = (
                _translate(kind, module, args, varies, kwargs, out)
                if isinstance(out, Tensor)
                else None
            )
        if layer is None:
            raise _refusal(node, module, kind)
        inputs = tuple(names[own] for own in sources if own in names)
        names[node] = inputs[0] if isinstance(layer, tnn.Identity) else f"{node.name.strip('_')}"
        if not isinstance(layer, tnn.Identity):
            if names[node] in (INPUT, *(step.name for step in steps)) or hasattr(
                tnn.ModuleDict(), names[node]
            ):
                names[node] += f"_{len(steps)}"
            steps.append(Step(names[node], layer, inputs, tuple(out.shape[1:])))
    plan = Plan(_fold(steps), final)
    if not any(isinstance(step.module, tnn.ReLU) for step in plan.steps):
        raise InputError("The model has no ReLU, so there is nothing to turn into neurons.")
    ours = plan.run(sample)
    if ours.shape != wanted.shape or not (ours - wanted).norm() <= 1e-3 * wanted.norm() + 1e-6:
        raise InputError(
            "Cannot convert the model: its traced layers do not give its output. Remove hooks, "
            "in-place changes of shared tensors, randomness in eval mode and weights that are NaN."
        )
    return plan
