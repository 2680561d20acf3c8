"""JAX's primitives that only move entries, in NumPy, so that the entries may be of any kind."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Entries = NDArray[Any]


def _broadcast(params: Any, array: Entries) -> Entries:
    shape = [1] * len(params["shape"])
    for axis, length in zip(params["broadcast_dimensions"], array.shape, strict=True):
        shape[axis] = length
    return np.broadcast_to(array.reshape(shape), params["shape"])


def _reshape(params: Any, array: Entries) -> Entries:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(params["new_sizes"])


def _slice(params: Any, array: Entries) -> Entries:
    steps = params["strides"] or [1] * array.ndim
    index: Any = (*map(slice, params["start_indices"], params["limit_indices"], steps), ...)
    return np.asarray(array[index])


def _pad(params: Any, array: Entries, filler: Entries) -> Entries:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        length = array.shape[axis]
        padded = low + high + length + between * max(length - 1, 0)
        places = low + (between + 1) * np.arange(length)
        # Negative padding cuts entries off.
        kept = np.flatnonzero((places >= 0) & (places < padded))
        shape = (*array.shape[:axis], padded, *array.shape[axis + 1 :])
        wider = np.broadcast_to(filler, shape).copy()
        wider[(*[slice(None)] * axis, places[kept])] = array.take(kept, axis)
        array = wider
    return array


def _split(params: Any, array: Entries) -> list[Entries]:
    return np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"])


def _unstack(params: Any, array: Entries) -> list[Entries]:
    stacked = np.moveaxis(array, params["axis"], 0)
    return [stacked[index, ...] for index in range(len(stacked))]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda params, array: array.squeeze(tuple(params["dimensions"])),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "tile": lambda params, array: np.tile(array, params["reps"]),
    "transpose": lambda params, array: array.transpose(params["permutation"]),
    "unstack": _unstack,
}


def window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[Any, ...]:
    """The index of a dynamic slice, which is pushed back inside the array."""
    firsts = (
        min(max(int(start), 0), length - size)
        for start, length, size in zip(starts, shape, sizes, strict=True)
    )
    return (*(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True)), ...)


def gathered_places(equation: Any, indices: Entries) -> Entries:
    """For each entry that a gather returns, its flat place in the operand, or -1 for none."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    return _places(
        equation.invars[0].aval.shape,
        indices,
        equation.params["slice_sizes"],
        numbers.start_index_map,
        dict(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)),
        numbers.collapsed_slice_dims,
        numbers.offset_dims,
        clip=mode.name != "FILL_OR_DROP",
    )


def scattered_places(equation: Any, indices: Entries) -> Entries:
    """For each update of a scatter, its flat place in the operand, or -1 for none."""
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    shape, updates = equation.invars[0].aval.shape, equation.invars[2].aval.shape
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (updates[axis] for axis in numbers.update_window_dims)
    batching = zip(
        numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
    )
    return _places(
        shape,
        indices,
        [1 if axis in single else next(lengths) for axis in range(len(shape))],
        numbers.scatter_dims_to_operand_dims,
        dict(batching),
        numbers.inserted_window_dims,
        numbers.update_window_dims,
        clip=mode.name == "CLIP",
    )


def _places(
    shape: Sequence[int],
    indices: Entries,
    sizes: Sequence[int],
    indexed: Sequence[int],
    batching: dict[int, int],
    collapsed: Sequence[int],
    window_axes: Sequence[int],
    clip: bool,
) -> Entries:
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    batch = indices.shape[:-1]
    places, outside = np.zeros(batch, np.int64), np.zeros(batch, bool)
    for position, axis in enumerate(indexed):
        given = indices[..., position].astype(np.int64)
        inside = np.clip(given, 0, shape[axis] - sizes[axis])
        places += inside * strides[axis]
        outside |= inside != given
    for axis, source in batching.items():
        places += np.indices(batch, sparse=True)[source] * strides[axis]
    for axis, length in enumerate(sizes):
        if axis not in collapsed and axis not in batching:
            places = places[..., None] + strides[axis] * np.arange(length)
    if not clip:
        places[outside] = -1
    return np.moveaxis(places, range(len(batch), places.ndim), window_axes)
