"""`odeint`: its arguments, its doses, and its subjects."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from minippl.errors import ModelError
from minippl.graph.context import inside_loop
from minippl.graph.dormand_prince import VectorField
from minippl.graph.external import call
from minippl.graph.functions import settled
from minippl.graph.indexing import (
    broadcast_to,
    concatenate,
    gather,
    positions_in,
    reshape,
    select,
    slice_of,
    stack,
    transpose,
)
from minippl.graph.loops import make_scan, random_since, scan
from minippl.graph.node import Node, Shape, dependents, full, placeholder, substitute, topological
from minippl.graph.ode import SolverOptions, solve_ode
from minippl.graph.stepping import Method
from minippl.graph.subjects import Subjects, split
from minippl.graph.traced import Tensor, Traced, as_node, is_traced

# Fewer subjects than these are solved as quickly together.
_FEWEST_SOLVED_APART = 4


def odeint(
    f: Callable[..., Any],
    y0: Tensor,
    times: Tensor,
    args: Sequence[Any] = (),
    *,
    rtol: float = 1e-6,
    atol: float | None = None,
    max_steps: int = 10_000,
    method: Method = "auto",
    doses: tuple[Tensor, Tensor] | None = None,
) -> Any:
    """Solve ``dy/dt = f(t, y, *args)``: one row for each of `times`, the first of which is `y0`.

    Adaptive steps keep their error, in the state and in its derivatives, under
    ``atol + rtol * |y|``. By default `atol` is 1e-16 of the largest size that each element has had,
    so that units do not matter. `method` is the explicit ``"dopri5"``, the implicit ``"stiff"``,
    or ``"auto"``, which changes between them as it goes. The solver stops at each jump that `f`
    makes in time, as by ``t > start`` or ``t % 24``, and such times may be latent.

    ``doses=(dose_times, amounts)`` adds ``amounts[k]``, which is shaped like `y0`, to the state at
    ``dose_times[k]``. A row at the very time of a dose includes it.

    Subjects along an axis of `y0` that do not affect each other are solved one by one. `times` and
    `dose_times` may then have a column for each.

    A solve that blows up, or needs more than `max_steps` steps between two times, gives NaN from
    there on, which engines reject and count.
    """
    first, grid = as_node(y0, "mp.odeint's y0"), _checked_times(times)
    settings = _checked_settings(SolverOptions(rtol, atol, max_steps, method))
    extra = args if isinstance(args, tuple | list) else (args,)
    time, state = placeholder((), "an ODE's time"), placeholder((first.size,), "an ODE's state")
    with inside_loop():
        slope = as_node(f(Traced(time), Traced(reshape(state, first.shape)), *extra), "dy/dt")
    if slope.size != first.size or (first.size > 1 and slope.shape != first.shape):
        raise ModelError(f"mp.odeint's y0 has shape {first.shape}, but f returns {slope.shape}.")
    slope = reshape(slope, state.shape)
    _check_black_boxes(slope, time, state, method)

    given = None if doses is None else _checked_doses(doses, grid, first.shape)
    columns = grid.shape[1:] or (given.times.shape[1:] if given else ())
    subjects = _subjects(slope, time, state, first, columns)
    # The column of the times that each element of the state goes by.
    column = np.zeros(first.size, np.intp)
    if subjects and columns:
        column[subjects.elements] = np.arange(columns[0])[:, None]
    stops, kicks, rows = _schedule(grid, given, columns, column)

    def solved(slope: Node, state: Node, first: Node, times: Node, kicks: Node | None) -> Node:
        def field(t: Node, y: Node) -> Node:
            return substitute([slope], {time: t, state: y})[0]

        return _with_kicks(field, first, times, kicks, settings, stops.value is None)

    start = reshape(first, state.shape)
    if subjects is None:
        states = solved(slope, state, start, stops, kicks)
    else:
        states = _one_by_one(solved, subjects, start, stops, kicks)
    asked = states if rows is None else gather(states, rows)
    (solution,) = settled([reshape(asked, grid.shape[:1] + first.shape)])
    if not is_traced(solution) and np.isnan(solution).any():
        raise ModelError("mp.odeint failed: the solution blows up, or needs a larger max_steps.")
    return solution


def _check_black_boxes(slope: Node, time: Node, state: Node, method: Method) -> None:
    order = topological([slope])
    if random_since(time, order):
        raise ModelError(
            "An mp.odeint function cannot call a noisy black box: the solver needs the same slope "
            "whenever it asks. Make the call outside, or take fixed steps with mp.scan."
        )
    for node in dependents(order, [state]) if method == "stiff" else ():
        if node.op is call and node.attrs.box.grad is None:
            raise ModelError(
                f"The stiff method needs the derivatives of f, but the black box "
                f"{node.attrs.box.name} was given no grad=."
            )


def _checked_settings(settings: SolverOptions) -> SolverOptions:
    rtol, atol, max_steps, method = settings
    if not (rtol > 0 and (atol is None or atol > 0)):
        raise ModelError(f"mp.odeint's rtol and atol must be positive, not {rtol} and {atol}.")
    if not max_steps >= 1:
        raise ModelError(f"mp.odeint's max_steps must be at least 1, not {max_steps}.")
    if method not in get_args(Method):
        raise ModelError(f"mp.odeint's method must be 'auto', 'dopri5' or 'stiff', not {method!r}.")
    return settings


def _checked_times(times: Tensor) -> Node:
    grid = as_node(times, "mp.odeint's times")
    if grid.ndim not in (1, 2) or not grid.size:
        raise ModelError(
            "mp.odeint's times must be a vector, or have a column for each subject, but their "
            f"shape is {grid.shape}."
        )
    if grid.value is not None:
        if not np.isfinite(grid.value).all():
            raise ModelError(
                "mp.odeint's times must be finite. For a subject with fewer times than the "
                "others, repeat its last one."
            )
        gaps = np.diff(grid.value, axis=0)
        if not np.all((gaps >= 0).all(axis=0) | (gaps <= 0).all(axis=0)):
            raise ModelError("mp.odeint's times must be in order. Sort them first.")
    return grid


class _Doses(NamedTuple):
    times: Node
    #: A row for each time, with the state laid flat.
    amounts: Node


def _checked_doses(doses: tuple[Tensor, Tensor], grid: Node, shape: Shape) -> _Doses | None:
    if not isinstance(doses, tuple | list) or len(doses) != 2:
        raise ModelError("mp.odeint's doses must be a pair, (times, amounts).")
    times, amounts = map(as_node, doses, ("The times of the doses", "The amounts of the doses"))
    if not times.shape:
        times = reshape(times, (1,))
    count = times.shape[0]
    if not count:
        return None
    whole = (count, *shape)
    if math.prod(shape) == 1 and amounts.size in (1, count):
        amounts = reshape(amounts, (amounts.size, *shape))
    # One row may serve for all doses, unless it could as well be one number for each.
    is_one_row = amounts.shape == shape and (shape != (count,) or count == 1)
    fits = amounts.shape[1:] == shape and amounts.shape[:1] in ((1,), (count,))
    if times.ndim > 2 or not (fits or is_one_row):
        raise ModelError(
            f"With doses at times of shape {times.shape} and a y0 of shape {shape}, the amounts "
            f"must have the shape {whole}, not {amounts.shape}: a row for each dose, with 0 for "
            "the elements that it does not go to."
        )
    for noun, own in ("times", times), ("amounts", amounts):
        if own.value is not None and not np.isfinite(own.value).all():
            raise ModelError(f"The {noun} of mp.odeint's doses must be finite.")
    if times.ndim == grid.ndim == 2 and times.shape[1] != grid.shape[1]:
        raise ModelError(
            f"mp.odeint's times have {grid.shape[1]} columns and its doses {times.shape[1]}, but "
            "each needs one for each subject."
        )
    if grid.value is not None and np.any(grid.value[-1] < grid.value[0]):
        raise ModelError("With doses, mp.odeint's times must increase.")
    are_fixed = grid.value is not None and times.value is not None
    if are_fixed and np.any(times.value.min(axis=0) < grid.value[0]):
        raise ModelError(
            f"A dose at the time {times.value.min():g} comes before the first of mp.odeint's "
            "times, which is that of y0. Start the times earlier."
        )
    return _Doses(times, reshape(broadcast_to(amounts, whole), (count, math.prod(shape))))


def _subjects(slope: Node, time: Node, state: Node, first: Node, columns: Shape) -> Subjects | None:
    """The subjects along the longest axis that has any, or along one that suits the `columns`."""
    for axis in sorted(range(first.ndim), key=lambda axis: -first.shape[axis]):
        count = first.shape[axis]
        if (count,) == columns if columns else count >= _FEWEST_SOLVED_APART:
            elements = np.moveaxis(positions_in(first), axis, 0).reshape(count, -1)
            if found := split(slope, time, state, elements):
                return found
    if columns:
        raise ModelError(
            f"mp.odeint was given times for {columns[0]} subjects, a column for each. So y0, whose "
            f"shape is {first.shape}, needs an axis of that length, along which f treats each "
            "element alike and apart from the others."
        )
    return None


class _Schedule(NamedTuple):
    #: Where the solver stops, in order. They may have a column for each subject.
    stops: Node
    #: With doses: what each stop adds to the state, and where the rows that were asked for are.
    kicks: Node | None = None
    rows: Node | None = None


def _schedule(grid: Node, doses: _Doses | None, columns: Shape, column: np.ndarray) -> _Schedule:
    if doses is None:
        return _Schedule(grid)

    def in_columns(x: Node) -> Tensor:
        matrix = x if x.ndim == 2 else reshape(x, (x.size, 1))
        own = broadcast_to(matrix, (x.shape[0], math.prod(columns)))
        return Traced(own) if own.value is None else own.value

    def flat_positions(rows: Tensor) -> Node:
        return as_node(rows[:, column] * column.size + np.arange(column.size))

    asked, given = in_columns(grid), in_columns(doses.times)
    # Doses go first, so that the sort puts them ahead of the rows at the same time.
    unsorted = np.concatenate([given, asked])
    events = np.argsort(unsorted, axis=0, kind="stable")
    stops = np.take_along_axis(unsorted, events, axis=0)
    # Nothing is solved beyond the last row, and a latent dose before the first makes all NaN.
    stops = np.where(stops < asked[0], np.nan, np.where(stops > asked[-1], asked[-1], stops))
    amounts = concatenate([doses.amounts, full((len(asked), column.size), 0)])
    return _Schedule(
        reshape(as_node(stops), (len(stops), *columns)),
        gather(amounts, flat_positions(events)),
        flat_positions(np.argsort(events, axis=0)[len(given) :]),
    )


def _with_kicks(
    field: VectorField,
    first: Node,
    stops: Node,
    kicks: Node | None,
    settings: SolverOptions,
    latent: bool,
) -> Node:
    """The state at each stop. `latent` says whether their times have derivatives."""
    if kicks is None:
        return solve_ode(field, first, stops, settings, latent)

    # With a solve for each interval, the derivatives in the doses cost nothing extra.
    def interval(carries: list[Node], row: list[Node]) -> tuple[list[Node], list[Node]]:
        (before, y), (stop, kick) = carries, row
        after = slice_of(solve_ode(field, y, stack([before, stop]), settings, latent), 1) + kick
        return [stop, after], [after]

    start = slice_of(stops, 0)
    return scan(interval, [start, first], [stops, kicks])[1][0]


def _one_by_one(
    solved: Callable[[Node, Node, Node, Node, Node | None], Node],
    subjects: Subjects,
    first: Node,
    stops: Node,
    kicks: Node | None,
) -> Node:
    """What `solved` gives for each subject, put together again as one state."""
    elements, count = subjects.elements, stops.shape[0]
    arrays = dict(subjects.rows)

    def own(array: Node) -> Node:
        row = placeholder(array.shape[1:], "a subject's row")
        arrays[row] = array
        return row

    own_stops = own(transpose(stops)) if stops.ndim == 2 else stops
    own_kicks = kicks and own(select(kicks, positions_in(kicks)[:, elements].swapaxes(0, 1)))
    each = solved(
        subjects.slope, subjects.state, own(select(first, elements)), own_stops, own_kicks
    )
    _, (states,) = make_scan({}, arrays, [], [each], len(elements))
    by_time = positions_in(states).swapaxes(0, 1).reshape(count, -1)
    return select(states, by_time[:, np.argsort(elements, axis=None)])
