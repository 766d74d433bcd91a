"""Operators that ONNX lacks, written with those that it has."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import statically_known_true
from torch.overrides import TorchFunctionMode

_MOST_UNKNOWNS = 16
_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "remainder", "mod", "radd", "rsub", "rmul"}


class _Found(NamedTuple):
    """What torch's own operators give."""

    values: Tensor
    indices: Tensor


def _running_best(beats: Callable[[Tensor, Tensor], Tensor], values: Tensor, dim: int) -> _Found:
    """The best value so far and its position, by doubling how far each place has looked back. NaN beats all."""
    length = values.shape[dim]
    place = torch.arange(length)
    position = torch.ones_like(values, dtype=torch.int64).cumsum(dim) - 1
    reach = 1
    while reach < length:
        earlier = (place - reach).clamp(min=0)
        earlier_values = values.index_select(dim, earlier)
        takes_earlier = beats(earlier_values, values)
        if values.is_floating_point():
            takes_earlier = takes_earlier | (earlier_values.isnan() & ~values.isnan())
        values = torch.where(takes_earlier, earlier_values, values)
        position = torch.where(takes_earlier, position.index_select(dim, earlier), position)
        reach *= 2
    return _Found(values, position)


def _searchsorted(ordered: Tensor, values: Tensor, right: bool = False, side: str | None = None, **_: Any) -> Tensor:
    """How many of the ordered entries lie before each value."""
    entries = ordered if ordered.dim() == 1 else ordered[..., None, :]
    counts_equal = right or side == "right"
    return (entries <= values[..., None] if counts_equal else entries < values[..., None]).long().sum(-1)


def _nanmedian(values: Tensor, dim: int, keepdim: bool = False) -> _Found:
    """The lower of the two middle values, or NaN if all are."""
    is_known = ~values.isnan()
    order = torch.where(is_known, values, torch.inf).sort(dim).indices
    middle = (is_known.long().sum(dim, keepdim=True) - 1).clamp(min=0) // 2
    position = order.gather(dim, middle)
    median = values.gather(dim, position)
    return _Found(median, position) if keepdim else _Found(median.squeeze(dim), position.squeeze(dim))


def _where(condition: Tensor, *choices: Any) -> Any:
    """ONNX Runtime cannot choose between truth values."""
    if choices and all(isinstance(choice, Tensor) and choice.dtype == torch.bool for choice in choices):
        chosen, other = choices
        return (condition & chosen) | (~condition & other)
    return torch.where(condition, *choices)


def _sum(values: Tensor, *arguments: Any, dtype: torch.dtype | None = None, **keywords: Any) -> Tensor:
    """ONNX cannot add bytes up."""
    return values.sum(*arguments, dtype=torch.int64 if dtype == torch.uint8 else dtype, **keywords)


def _is_empty(value: object) -> bool:
    """Such a tensor is made anew or left out, since to ONNX a size of 0 can mean "as before"."""
    return isinstance(value, Tensor) and any(statically_known_true(size == 0) for size in value.shape)


def _cat(tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    return torch.cat([part for part in tensors if not _is_empty(part)] or [*tensors], dim)


def _factorises(*arguments: Any, **keywords: Any) -> None:
    raise NotImplementedError("it factorises a matrix at each step, for which ONNX has no operator")


def _solve(matrix: Tensor, right_side: Tensor) -> tuple[Tensor, None]:
    """Gauss-Jordan elimination with pivoting, which is written out for each unknown."""
    unknowns = matrix.shape[-1]
    if unknowns > _MOST_UNKNOWNS:
        _factorises()
    is_vector = right_side.dim() < matrix.dim()
    rows = torch.cat([matrix, right_side[..., None] if is_vector else right_side], -1)
    solves_for = torch.full_like(matrix[..., :1], -1.0)  # the unknown that each row has been chosen for
    for unknown in range(unknowns):
        column = rows[..., unknown : unknown + 1]
        pivot = torch.where(solves_for < 0, column.abs(), -1.0).argmax(-2, keepdim=True)
        is_pivot = torch.arange(unknowns)[:, None] == pivot
        pivot_row = torch.where(is_pivot, rows, 0.0).sum(-2, keepdim=True)
        scaled = pivot_row / pivot_row[..., unknown : unknown + 1]
        rows = torch.where(is_pivot, scaled, rows - column * scaled)
        solves_for = torch.where(is_pivot, float(unknown), solves_for)
    in_order = (solves_for == torch.arange(unknowns)).to(rows.dtype).transpose(-1, -2)
    solution = in_order @ rows[..., unknowns:]
    return solution[..., 0] if is_vector else solution, None


_REPLACEMENTS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys([torch.cummax, Tensor.cummax], partial(_running_best, torch.gt)),
    **dict.fromkeys([torch.cummin, Tensor.cummin], partial(_running_best, torch.lt)),
    **dict.fromkeys([torch.nanmedian, Tensor.nanmedian], _nanmedian),
    **dict.fromkeys([torch.linalg.cholesky_ex, torch.linalg.inv_ex], _factorises),
    torch.linalg.solve_ex: _solve,
    torch.searchsorted: _searchsorted,
    torch.where: _where,
    torch.cat: _cat,
    Tensor.sum: _sum,
}


class Replacing(TorchFunctionMode):
    """Within it, torch's functions give way to those above."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_arithmetic = getattr(function, "__name__", "").strip("_") in _ARITHMETIC and len(args) == 2
        if is_arithmetic and getattr(args[0], "dtype", None) == torch.float64 and isinstance(args[1], float):
            args = (args[0], torch.tensor(args[1], dtype=torch.float64))  # the exporter would round it to float32
        result = _REPLACEMENTS.get(function, function)(*args, **(kwargs or {}))
        return torch.zeros(result.shape, dtype=result.dtype) if _is_empty(result) else result
