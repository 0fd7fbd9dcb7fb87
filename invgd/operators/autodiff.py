"""Operators whose derivatives come from JAX or PyTorch. Neither is imported until it is used."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd.operators.base import Operator
from invgd.operators.nonlinear import NonlinearOperator

Map = Callable[[NDArray], Any]


class _Traced(NamedTuple):
    """A library's function, between NumPy arrays."""

    example: NDArray
    output: Map
    derivatives: Callable[[NDArray], tuple[Map, Map]]  # At a model: v ↦ Jv, and y ↦ Jᴴy.


def from_jax(
    function: Callable[[Any], Any], x: Any, *, linear: bool = False
) -> NonlinearOperator | pylops.LinearOperator:
    """A forward model written in JAX, with its Jacobian by automatic differentiation.

    Args:
        function: From one array to one array. It is compiled with `jax.jit`.
        x: An example input, for its shape and type. JAX works in single precision unless
            `jax_enable_x64` is set.
        linear: Return a linear operator with its adjoint, in place of a `NonlinearOperator`.
    """
    import jax

    example = _floating(x)
    example, compiled = (
        example.astype(jax.dtypes.canonicalize_dtype(example.dtype)),
        jax.jit(function),
    )

    def derivatives(at: NDArray) -> tuple[Map, Map]:
        transposed = jax.vjp(compiled, at)[1]
        push = jax.linearize(compiled, at)[1] if has_forward_mode else _differences(compiled, at)
        # JAX transposes without conjugating.
        return push, lambda y: np.conj(transposed(y.conj())[0])

    try:
        jax.jit(lambda v: jax.jvp(compiled, (v,), (v,))).lower(example)
        has_forward_mode = True
    except Exception:  # Any fault but a `custom_vjp` shows again below, where it is named.
        has_forward_mode = False
    if linear:  # One Jacobian serves throughout, so it repays compiling.
        pull = jax.jit(lambda y: jax.vjp(compiled, example)[1](y.conj())[0].conj())
        return _operator(_Traced(example, compiled, lambda _: (compiled, pull)), linear)
    return _operator(_Traced(example, compiled, derivatives), linear)


def from_torch(
    function: Callable[[Any], Any], x: Any, *, linear: bool = False
) -> NonlinearOperator | pylops.LinearOperator:
    """A forward model written in PyTorch, with its Jacobian by automatic differentiation.

    Args:
        function: From one tensor to one tensor, such as a `torch.nn.Module`.
        x: An example input, for its shape, type and device.
        linear: Return a linear operator with its adjoint, in place of a `NonlinearOperator`.
    """
    import torch

    def array(tensor: Any) -> Any:
        return tensor.numpy(force=True) if torch.is_tensor(tensor) else tensor

    def tensor(values: NDArray) -> Any:
        return torch.tensor(values, device=x.device if torch.is_tensor(x) else None)

    def output(values: NDArray) -> NDArray:
        with torch.no_grad():
            return array(function(tensor(values)))

    @torch.inference_mode(False)
    @torch.enable_grad()
    def derivatives(at: NDArray) -> tuple[Map, Map]:
        point = tensor(at).requires_grad_()
        found = function(point)
        if not getattr(found, "requires_grad", False):
            raise TypeError("function must compute its result from x with PyTorch's operations")

        def through(start: Any, end: Any) -> Map:
            @torch.inference_mode(False)
            def product(v: NDArray) -> NDArray:
                return array(torch.autograd.grad(start, end, tensor(v), retain_graph=True)[0])

            return product

        pull = through(found, point)
        if linear:
            return output, pull
        # Jᴴy is linear in y, so its own adjoint is J. More operations have that than forward mode.
        y = torch.zeros_like(found, requires_grad=True)
        with suppress(RuntimeError):
            push = through(torch.autograd.grad(found, point, y, create_graph=True)[0], y)
            # A wrapped function's backward pass may drop out of that in silence.
            probe = _like(array(found), np.random.default_rng(0).standard_normal(found.shape))
            pulled = pull(probe)
            if np.isclose(np.vdot(probe, push(pulled)).real, np.vdot(pulled, pulled).real, 1e-3, 0):
                return push, pull
        return _differences(output, at), pull

    if torch.is_tensor(x) and (x.layout != torch.strided or x.dtype == torch.bfloat16):
        raise TypeError(
            f"x must be a dense tensor of single or double precision, got {x.dtype} and {x.layout}"
        )
    return _operator(_Traced(_floating(array(x)), output, derivatives), linear)


def _differences(function: Map, at: NDArray) -> Map:
    """v ↦ Jv by a central difference, for a function that has reverse mode only."""
    sizes = np.where(at != 0, np.abs(at), np.abs(at).mean() or 1.0)

    def push(v: NDArray) -> NDArray:
        length = float(np.linalg.norm(v)) or 1.0
        step = float(np.finfo(at.dtype).eps ** (1 / 3) * np.linalg.norm(sizes * v) or 1) / length**2
        return (np.asarray(function(at + step * v)) - np.asarray(function(at - step * v))) / (
            2 * step
        )

    return push


def _floating(x: Any) -> NDArray:
    try:
        example = np.asarray(x)
    except (TypeError, ValueError):
        example = np.array(None)
    if example.dtype.kind not in "biufc" or example.dtype == np.float16 or not example.ndim:
        raise TypeError(
            f"x must be an example input: one array with at least one axis, of single or double "
            f"precision, got {x!r:.80}"
        )
    return example if example.dtype.kind in "fc" else example.astype(float)


def _operator(traced: _Traced, linear: bool) -> NonlinearOperator | pylops.LinearOperator:
    example = traced.example
    try:
        found = traced.output(example)
    except Exception as error:
        raise ValueError(
            f"function fails on the example x, of shape {example.shape} and type {example.dtype}: "
            f"{error!r:.300}"
        ) from error
    if not hasattr(found, "shape"):
        raise TypeError(f"function must return one array, got {type(found).__name__}")
    found = np.asarray(found)

    def jacobian(x: NDArray) -> _Derivative:
        return _Derivative(*traced.derivatives(_like(example, x)), example, found)

    if linear:
        return jacobian(example)
    model = NonlinearOperator(
        lambda x: traced.output(_like(example, x)), jacobian, example.shape, found.shape or 1
    )
    model.is_complex = np.iscomplexobj(example)
    return model


class _Derivative(Operator):
    is_adjoint_proven = False  # A function that was said to be linear may not be.

    def __init__(self, push: Map, pull: Map, example: NDArray, found: NDArray) -> None:
        dtype = np.result_type(example, found, np.float32)
        super().__init__(example.shape, found.shape or (1,), dtype)
        self._push, self._pull, self._example, self._found = push, pull, example, found

    def _forward(self, x: NDArray) -> NDArray:
        return np.array(self._push(_like(self._example, x)))

    def _backward(self, y: NDArray) -> NDArray:
        return np.array(self._pull(_like(self._found, y)))


def _like(example: NDArray, values: NDArray) -> NDArray:
    values = values if np.iscomplexobj(example) else values.real
    return np.array(values, example.dtype, order="C").reshape(example.shape)
