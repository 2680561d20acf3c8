"""Which entries of a derivative can ever be other than zero.

The program that is followed is the derivative's product with a direction. It is linear in the
direction, so few primitives matter, and custom rules have already been applied. A primitive
without a rule here makes each of its results depend on all that its operands do.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from ..._statement.arrays import Matrix
from .movement import MOVES, Entries, gathered_places, scattered_places, window
from .program import CALLS, Program, inner_jaxprs, run_equations, scan_counts, variables
from .sets import NONE, TooDenseError, Unions, filled, listed

# A value is an array of sets if it depends on the direction, an array of numbers if it is a known
# constant, and otherwise None.
Value = Entries | None

# A derivative that is fuller than this is held dense.
DENSE_SHARE = 0.5
ENTRYWISE = {"add", "add_any", "sub", "neg", "div", "real", "imag", "conj", "complex", "copy"}
ENTRYWISE |= {"convert_element_type", "reduce_precision", "copy_p", "name"}
# What indices and masks are commonly made with. Asking JAX would compile each of them.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "convert_element_type": np.asarray,
    "copy": np.asarray,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
}


class Found(NamedTuple):
    pattern: Matrix | None
    """None if the derivative is better held dense."""
    unknown: set[str]
    """The primitives that had no rule."""


def find_pattern(product: Program) -> Found:
    """The pattern of a program that is linear in its first argument, a vector."""
    n = product.inputs[0].shape[0]
    follower = Follower(n)
    direction = listed((frozenset((j,)) for j in range(n)), (n,))
    given = [*map(_known, product.constants), direction, *[None] * (len(product.inputs) - 1)]
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            rows = _sets(follower.run(product.jaxpr, given)[0], product.output.shape)
    except TooDenseError:
        return Found(None, follower.unknown)
    dense = follower.unions.entries(rows) > DENSE_SHARE * rows.size * n
    return Found(None if dense else follower.unions.matrix(rows), follower.unknown)


def _known(constant: Any) -> Value:
    is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.extended)
    return None if is_key else np.asarray(constant)


def _is_live(value: Value) -> bool:
    return value is not None and value.dtype == object


def _is_known(value: Value) -> bool:
    return value is not None and value.dtype != object


def _sets(value: Any, shape: Sequence[int]) -> Entries:
    return np.broadcast_to(value, shape) if _is_live(value) else filled(shape)


def _shape(equation: Any) -> Any:
    return equation.outvars[0].aval.shape


def _operands(equation: Any, values: Sequence[Value]) -> list[Entries]:
    pairs = zip(values, equation.invars, strict=True)
    return [_sets(value, atom.aval.shape) for value, atom in pairs]


class Follower:
    """Carries the sets through a jaxpr. A method `_rule_NAME` serves the primitive NAME."""

    def __init__(self, n: int) -> None:
        self.unions = Unions(n)
        self.unknown: set[str] = set()

    def call(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        constants = map(_known, getattr(closed, "consts", ()))
        return self.run(getattr(closed, "jaxpr", closed), [*constants, *arguments])

    def run(self, jaxpr: Any, given: Sequence[Value]) -> list[Value]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        last_use = {atom: step for step in jaxpr.eqns for atom in variables(step.invars)}
        last_use.update(dict.fromkeys(variables(jaxpr.outvars)))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [_known(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            results = self._step(jaxpr, equation, read(equation.invars))
            results = results if isinstance(results, list) else [results]
            for atom, result in zip(equation.outvars, results, strict=True):
                values[atom] = None if result is None else np.asarray(result)
            for atom in variables(equation.invars):
                if last_use[atom] is equation:
                    del values[atom]
        return read(jaxpr.outvars)

    def _step(self, jaxpr: Any, equation: Any, values: list[Any]) -> Any:
        name = equation.primitive.name
        if name in (*CALLS, "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"):
            body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self.call(body, values)
        if not any(map(_is_live, values)):
            known = all(map(_is_known, values)) and not equation.effects
            results = _constant(jaxpr, equation, values) if known else None
            return [None] * len(equation.outvars) if results is None else results
        if name in MOVES:
            return MOVES[name](equation.params, *_operands(equation, values))
        if name in ENTRYWISE:
            return self._entrywise(equation, values)
        rule = getattr(self, f"_rule_{name.replace('-', '_')}", self._anything)
        return rule(equation, values)

    def _anything(self, equation: Any, values: list[Any]) -> list[Entries]:
        self.unknown.add(equation.primitive.name)
        union = self.unions.of(self.unions.of(value.flat) for value in filter(_is_live, values))
        return [filled(atom.aval.shape, union) for atom in equation.outvars]

    def _entrywise(self, equation: Any, values: Sequence[Any]) -> Entries:
        live = list(filter(_is_live, values))
        return _sets(reduce(self.unions.pairs, live) if live else None, _shape(equation))

    def _rule_mul(self, equation: Any, values: list[Any]) -> Entries:
        sets = self._entrywise(equation, values)
        for factor in filter(_is_known, values):
            sets = np.where(factor == 0, filled(()), sets)
        return sets

    def _rule_select_n(self, equation: Any, values: list[Any]) -> Entries:
        if not _is_known(values[0]):
            return self._entrywise(equation, values)
        sets = filled(_shape(equation))
        for index, case in enumerate(values[1:]):
            if _is_live(case):
                sets = np.where(values[0] == index, case, sets)
        return sets

    def _rule_reduce_sum(self, equation: Any, values: list[Any]) -> Entries:
        return self.unions.along(values[0], equation.params["axes"]).reshape(_shape(equation))

    def _rule_cumsum(self, equation: Any, values: list[Any]) -> Entries:
        axis = equation.params["axis"]
        backwards = (axis,) if equation.params["reverse"] else ()
        return np.flip(self.unions.running(np.flip(values[0], backwards), axis), backwards)

    def _mixed(self, equation: Any, values: list[Any], last: int) -> Entries:
        """Everything on the last axes is mixed, and the axes before them are a batch."""
        axes = range(len(_shape(equation)))[-last:]
        parts = [self.unions.along(value, axes) for value in filter(_is_live, values)]
        return self._entrywise(equation, parts)

    def _rule_triangular_solve(self, equation: Any, values: list[Any]) -> Entries:
        return self._mixed(equation, values, 2)

    def _rule_fft(self, equation: Any, values: list[Any]) -> Entries:
        return self._mixed(equation, values, len(equation.params["fft_lengths"]))

    def _rule_custom_linear_solve(self, equation: Any, values: list[Any]) -> list[Value]:
        lengths = equation.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        given = [*values[start : start + lengths.solve], *values[sum(lengths) :]]
        return self.call(equation.params["jaxprs"].solve, given)

    def _rule_dot_general(self, equation: Any, values: list[Any]) -> Entries:
        summed, batch = equation.params["dimension_numbers"]

        def stacked(side: int) -> Any:
            """An operand with the axes (batch, kept, summed)."""
            shape = equation.invars[side].aval.shape
            kept = [axis for axis in range(len(shape)) if axis not in (*batch[side], *summed[side])]
            groups = batch[side], kept, summed[side]
            value = np.broadcast_to(True, shape) if values[side] is None else values[side]
            value = value.transpose([axis for group in groups for axis in group])
            return value.reshape([math.prod(shape[axis] for axis in group) for group in groups])

        left, right = stacked(0), stacked(1)
        parts = [self._product(left, right)] if _is_live(left) else []
        if _is_live(right):
            parts.append(self._product(right, left).transpose(0, 2, 1))
        return reduce(self.unions.pairs, parts).reshape(_shape(equation))

    def _product(self, sets: Entries, factor: Entries) -> Entries:
        shape = (*sets.shape[:2], factor.shape[1])
        if _is_live(factor) or factor.all():
            return np.broadcast_to(self.unions.along(sets, (2,)), shape)
        product = filled(shape)
        for member, masks in enumerate(factor != 0):
            seen: dict[bytes, Entries] = {}
            for column, mask in enumerate(masks):
                if (key := mask.tobytes()) not in seen:
                    seen[key] = self.unions.along(sets[member][:, mask], (1,))[:, 0]
                product[member, :, column] = seen[key]
        return product

    def _rule_conv_general_dilated(self, equation: Any, values: list[Any]) -> Any:
        params, sets = equation.params, values[0]
        if _is_live(values[1]) or params["batch_group_count"] != 1:
            return self._anything(equation, values)
        numbers, kernel = params["dimension_numbers"], equation.invars[1].aval.shape
        patches = jax.lax.conv_general_dilated_patches(
            np.arange(1.0, sets.size + 1).reshape(sets.shape),
            [kernel[axis] for axis in numbers.rhs_spec[2:]],
            params["window_strides"],
            params["padding"],
            params["lhs_dilation"],
            params["rhs_dilation"],
            numbers,
        )
        covered = _taken(sets, np.asarray(patches).round().astype(int) - 1)
        return _sets(self.unions.along(covered, (numbers.out_spec[1],)), _shape(equation))

    def _rule_gather(self, equation: Any, values: list[Any]) -> Entries:
        sets, indices = _operands(equation, values)[0], values[1]
        if not _is_known(indices):
            axes = equation.params["dimension_numbers"].start_index_map
            sets = _sets(self.unions.along(sets, axes), sets.shape)
            indices = np.zeros(equation.invars[1].aval.shape, int)
        return _taken(sets, gathered_places(equation, indices))

    def _rule_scatter_add(self, equation: Any, values: list[Any]) -> Entries:
        (sets, _, updates), indices = _operands(equation, values), values[1]
        known = _is_known(indices)
        if not known:
            indices = np.zeros(equation.invars[1].aval.shape, int)
        places = scattered_places(equation, indices)
        places, unions = self.unions.grouped(updates[places >= 0], places[places >= 0])
        added, sets = filled(sets.shape), sets.copy()
        added.reshape(-1)[places] = unions
        if not known:
            axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
            added = self.unions.along(added, axes)
        elif equation.primitive.name == "scatter":
            sets.reshape(-1)[places] = NONE
        return self.unions.pairs(sets, added)

    _rule_scatter = _rule_scatter_sub = _rule_scatter_add

    def _rule_dynamic_slice(self, equation: Any, values: list[Any]) -> Entries:
        sets, sizes = _operands(equation, values)[0], _shape(equation)
        starts, loose = _starts(sets.shape, values[1:], sizes)
        if loose:
            sets = _sets(self.unions.along(sets, loose), sets.shape)
        return np.asarray(sets[window(sets.shape, starts, sizes)])

    def _rule_dynamic_update_slice(self, equation: Any, values: list[Any]) -> Entries:
        sets, update = _operands(equation, values)[:2]
        starts, loose = _starts(sets.shape, values[2:], update.shape)
        changed = filled(sets.shape) if loose else sets.copy()
        changed[window(sets.shape, starts, update.shape)] = update
        return self.unions.pairs(sets, self.unions.along(changed, loose)) if loose else changed

    def _either(self, outcomes: Sequence[Sequence[Value]]) -> list[Value]:
        live = [list(filter(_is_live, options)) for options in zip(*outcomes, strict=True)]
        return [reduce(self.unions.pairs, options) if options else None for options in live]

    def _rule_cond(self, equation: Any, values: list[Any]) -> list[Value]:
        branches = equation.params["branches"]
        return self._either([self.call(branch, values[1:]) for branch in branches])

    def _rule_while(self, equation: Any, values: list[Any]) -> list[Value]:
        start = equation.params["cond_nconsts"]
        end = start + equation.params["body_nconsts"]
        carry = self._either([values[end:]])
        while True:
            after = self.call(equation.params["body_jaxpr"], [*values[start:end], *carry])
            before, carry = carry, self._either([carry, after])
            if all(map(np.array_equal, before, carry)):  # type: ignore[arg-type]
                return carry

    def _rule_scan(self, equation: Any, values: list[Any]) -> list[Value]:
        params = equation.params
        start, carried = scan_counts(equation)
        carry, sequences = values[start : start + carried], values[start + carried :]
        stacks: list[Value] = [None] * (len(equation.outvars) - carried)
        for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
            items = [None if value is None else value[step, ...] for value in sequences]
            results = self.call(params["jaxpr"], [*values[:start], *carry, *items])
            carry = results[:carried]
            for index, result in enumerate(results[carried:]):
                if _is_live(result):
                    if (stack := stacks[index]) is None:
                        stack = stacks[index] = filled(equation.outvars[carried + index].aval.shape)
                    stack[step, ...] = result
        return [*carry, *stacks]


def _taken(sets: Entries, places: Entries) -> Entries:
    """The sets at flat places, where -1 is the empty one."""
    return np.where(places < 0, filled(()), sets.reshape(-1)[places.ravel()].reshape(places.shape))


def _starts(shape: Any, starts: Sequence[Any], sizes: Any) -> tuple[list[Any], list[int]]:
    """A dynamic slice's starts, with 0 for those not known; and the axes that it may move on."""
    loose = [k for k, start in enumerate(starts) if not _is_known(start) and sizes[k] < shape[k]]
    return [start if _is_known(start) else 0 for start in starts], loose


def _constant(jaxpr: Any, equation: Any, values: list[Any]) -> Any:
    """The results of an equation on constants, or None if they are not worth knowing."""
    name, output = equation.primitive.name, equation.outvars[0].aval
    if name == "platform_index" or jax.dtypes.issubdtype(output.dtype, jax.dtypes.extended):
        return None
    if name in MOVES:
        return MOVES[name](equation.params, *values)
    if name in ARITHMETIC:
        result = np.asarray(ARITHMETIC[name](*values))
        if result.dtype.kind == "c" and output.dtype.kind != "c":
            return None
        return np.broadcast_to(result.astype(output.dtype, copy=False), output.shape)
    if name == "iota":
        counts = np.indices(output.shape, output.dtype, sparse=True)[equation.params["dimension"]]
        return np.broadcast_to(counts, output.shape)
    if name == "dynamic_slice":
        return values[0][window(values[0].shape, values[1:], output.shape)]
    if name == "gather" and (places := gathered_places(equation, values[1])).min(initial=0) >= 0:
        return values[0].reshape(-1)[places]
    if output.dtype.kind not in "iub" or (any(inner_jaxprs(equation)) and "scatter" not in name):
        return None
    known = {
        a: v for a, v in zip(equation.invars, values, strict=True) if not isinstance(a, Literal)
    }
    return list(map(_known, run_equations(jaxpr, [equation], known, equation.outvars)))
