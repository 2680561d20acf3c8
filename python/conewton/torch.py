"""A problem as a layer of a PyTorch model."""

from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ._extras import require
from ._solving.batch import Batch, checked_policy
from ._solving.members import KEYWORDS
from ._solving.problem import Problem
from ._solving.tasks import check_options

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["Layer"]


class Layer(torch.nn.Module):  # type: ignore[misc]
    """Maps data or parameters to the solution x, with gradients for all of them.

    Call it with the keywords of `Problem.update`, as tensors. One with an extra leading axis
    differs between the members of a batch. Of a matrix that must be symmetric, that part counts.
    A call may also bring `x0` and `warm_start`, as for `Problem.solve_batch`.

    Args:
        problem: It is left unchanged, and supplies what a call leaves out.
        on_failure: "raise" for an error that names a member that is not solved or has no
            derivative; or "zero" for a warning, and a zero gradient for that member.
        **options: Those of `Problem.solve`.
    """

    def __init__(self, problem: Problem, *, on_failure: str = "raise", **options: Any) -> None:
        super().__init__()
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        check_options(options, Problem.solve, "Layer")
        self.problem, self.on_failure, self.options = problem, checked_policy(on_failure), options
        self.batch: Batch | None = None
        """The results of the last call."""

    def forward(self, **values: Any) -> Any:
        """The solution, with the structure of x0 and the tensors' type and device."""
        if unknown := values.keys() - {*KEYWORDS, "x0", "warm_start"}:
            raise TypeError(
                f"a Layer takes {', '.join(KEYWORDS)}, x0 and warm_start, not {min(unknown)}"
            )
        tensors: dict[tuple[str, Any], Any] = {}

        def plain(name: str, key: Any, value: Any) -> Any:
            if isinstance(value, Mapping) and key is None and not hasattr(value, "tocsr"):
                return {own: plain(name, own, each) for own, each in value.items()}
            if name == "bounds" and isinstance(value, tuple) and any(map(torch.is_tensor, value)):
                value = _pairs(*value)
            if not torch.is_tensor(value):
                if isinstance(value, list | tuple) and any(map(torch.is_tensor, value)):
                    raise TypeError(
                        f"{name} must be one tensor, not a list of them: use torch.stack"
                    )
                return value
            tensors[name, key] = value = (
                value if value.layout == torch.strided else value.to_dense()
            )
            return _array(value)

        given = {name: plain(name, None, value) for name, value in values.items()}
        self.batch = batch = self.problem._solve_batch({**self.options, **given}, symmetrize=True)
        batch._check(self.on_failure)
        found = _Solve.apply(batch, self.on_failure, list(tensors), *tensors.values())
        return dict(zip(batch.x, found, strict=True)) if isinstance(batch.x, dict) else found[0]

    def extra_repr(self) -> str:
        return repr(self.problem)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "batch": None}


def _array(tensor: Any) -> Any:
    wide = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().to("cpu", wide).resolve_conj().resolve_neg().numpy()


def _pairs(low: Any, high: Any) -> Any:
    like = low if torch.is_tensor(low) else high
    sides = (-np.inf if low is None else low, np.inf if high is None else high)
    tensors = (side if torch.is_tensor(side) else like.new_tensor(side) for side in sides)
    return torch.stack(torch.broadcast_tensors(*tensors), -1)


def _tensor(array: Any, like: Any, device: Any) -> Any:
    """In the precision of the type `like`."""
    tensor = torch.from_numpy(np.array(array))
    kind = torch.promote_types(like, torch.complex64) if tensor.is_complex() else like.to_real()
    return tensor.to(device, kind)


class _Solve(torch.autograd.Function):  # type: ignore[misc]
    """Ties a batch that has been solved to the tensors that it came from."""

    @staticmethod
    def forward(context: Any, batch: Batch, on_failure: str, keys: list[Any], *tensors: Any) -> Any:
        context.given = batch, on_failure, keys, [(own.dtype, own.device) for own in tensors]
        kinds = [own.dtype for own in tensors if own.is_floating_point() or own.is_complex()]
        kind = reduce(torch.promote_types, kinds or [torch.get_default_dtype()])
        device = tensors[0].device if tensors else "cpu"
        parts = batch.x.values() if isinstance(batch.x, dict) else [batch.x]
        members = slice(None) if batch._members.is_batched else 0
        return tuple(_tensor(part[members], kind, device) for part in parts)

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, *seeds: Any) -> Any:
        batch, on_failure, keys, kinds = context.given
        arrays = [
            _array(seed) if batch._members.is_batched else _array(seed)[None] for seed in seeds
        ]
        by_x = dict(zip(batch.x, arrays, strict=True)) if isinstance(batch.x, dict) else arrays[0]
        wanted = {
            key for key, needed in zip(keys, context.needs_input_grad[3:], strict=True) if needed
        }
        leaves = [leaf for leaf in batch._members.leaves if leaf[:2] in wanted]
        found = dict(
            zip(
                (leaf[:2] for leaf in leaves),
                batch._gradients(by_x, on_failure, leaves),
                strict=True,
            )
        )

        def gradient(key: Any, kind: Any, device: Any) -> Any:
            if key not in found:
                return None
            array = found[key].astype(complex) if kind.is_complex else found[key].real
            return _tensor(array, kind, device)

        return (
            None,
            None,
            None,
            *(gradient(key, *own) for key, own in zip(keys, kinds, strict=True)),
        )
