"""One problem for each of many sets of data."""

import copy
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from invgd import _checks as check
from invgd.linalg.matrices import Matrices
from invgd.objective.betas import is_rule
from invgd.objective.problem import Problem
from invgd.solvers.batch import Batch, suits_batch
from invgd.solvers.derivatives import check_derivatives
from invgd.solvers.monitor import Interrupted
from invgd.solvers.products import counted
from invgd.solvers.result import Result, measured_later
from invgd.solvers.solve import AnySolver, solve

_CHUNKS, _LARGEST_CHUNK = 32, 500
_SAMPLE = 41  # The sets that choose a β for all.
_FIELDS = "x", "beta", "sigma", "residual", "freedom", "score"

Row = dict[str, Any]  # One set's fields, with its `doubts`, and a `failure` if it has one.


def solve_each(
    problem: Problem,
    data: Any,
    *,
    share_beta: bool = False,
    executor: Executor | None = None,
    solver: AnySolver | None = None,
    x0: Any = None,
    progress: bool = False,
) -> Result:
    """Solve a problem for each entry of `data`'s first axis, in place of its own data.

    The operator's matrix and factorisations are shared. A set that cannot be solved gets NaN, and
    one warning names all such sets and their causes.

    Args:
        problem: With any one set as its data. Its weights, bounds and the like hold for all.
        data: An array or a sequence, whose entries are shaped as the problem's data.
        share_beta: Choose one β for all: the median of those that up to 41 sets choose.
        executor: Any of `concurrent.futures`, or Dask's `client.get_executor()`.
        solver: As for `solve`.
        x0: The start for every set, as for `solve`.
        progress: Show a progress bar.

    Returns:
        A `Result` whose `x`, `beta`, `sigma`, `converged`, `residual`, `freedom` and `score` have
        an entry for each set along their first axis.

    Raises:
        Interrupted: On Ctrl-C, with the sets that are done.

    >>> solve_each(Problem(np.diag([1.0, 2.0]), [0.0, 0.0]), [[1.0, 2], [3, 8]]).x.round(6)
    array([[1., 1.],
           [3., 4.]])
    """
    from tqdm.auto import tqdm

    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    data = _checked_data(problem, data)
    options, rows = {"solver": solver, "x0": x0}, list[Row]()
    try:
        if share_beta and is_rule(problem.beta):
            places = np.unique(np.linspace(0, len(data) - 1, _SAMPLE).astype(int))
            problem = _with_median_beta(
                problem, _rows(problem, [data[k] for k in places], options, executor)
            )
        with tqdm(desc="solve_each", total=len(data), leave=False, disable=not progress) as bar:
            for row in _rows(problem, data, options, executor):
                rows.append(row)
                bar.update()
    except KeyboardInterrupt:
        rows += [{"failure": "interrupted", "doubts": []}] * (len(data) - len(rows))
        raise Interrupted(_joined(problem, rows)) from None
    if not any("x" in row for row in rows):
        raise rows[0]["error"]
    result = _joined(problem, rows)
    if not np.all(result.converged):
        check.warn(result.message, check.ConvergenceWarning)
    if doubts := _by_kind((k, doubt) for k, row in enumerate(rows) for doubt in row["doubts"]):
        check.warn(doubts)
    if all("score" in row for row in rows if "x" in row):
        return result

    def figures() -> dict[str, Any]:
        measured = _joined(problem, list(_rows(problem, data, options, None, measures=True)))
        return {name: getattr(measured, name) for name in _FIELDS}

    return measured_later(result, figures, ["sigma", "freedom", "score"])


def _checked_data(problem: Problem, data: Any) -> Any:
    if isinstance(data, Mapping) or not hasattr(data, "__len__") or not len(data):
        raise ValueError(
            f"data must have a first axis with an entry for each set, got {data!r:.60}"
        )
    data = np.asarray(data) if hasattr(data, "iloc") else data  # A DataFrame's [k] is a column.
    shape = getattr(data, "shape", None)
    if shape and not problem.terms and not check.fits(shape[1:], problem.data.shape):
        raise ValueError(
            f"data has shape {shape}, but each entry of its first axis must have the problem's "
            f"shape {problem.data.shape}: move the sets' axes to the front, and reshape them to one"
        )
    return data


def _rows(
    problem: Problem, data: Any, options: dict[str, Any], executor: Any, measures: bool = False
) -> Iterator[Row]:
    size = min(math.ceil(len(data) / _CHUNKS), _LARGEST_CHUNK)
    chunks = [data[first : first + size] for first in range(0, len(data), size)]
    # Only work that is done here in turn can share what it keeps.
    work = functools.partial(_solved, problem, options, None if executor else Matrices(), measures)
    for rows in (executor.map if executor else map)(work, chunks):
        yield from rows


def _solved(
    problem: Problem, options: dict[str, Any], shared: Matrices | None, measures: bool, chunk: Any
) -> list[Row]:
    problem = copy.copy(problem)
    problem.matrices = shared or Matrices()
    chunk = chunk.compute() if hasattr(chunk, "compute") else chunk
    rows: list[Any] = (
        _by_batch(problem, chunk) if options["solver"] is None else [None] * len(chunk)
    )
    for k, row in enumerate(rows):
        if row is None:
            rows[k] = _alone(problem, chunk[k], options, measures)
    return rows


def _by_batch(problem: Problem, chunk: Any) -> list[Row | None]:
    """`None` for each set that it leaves to `solve`."""
    rows: list[Any] = [None] * len(chunk)
    products, objective = counted(problem)[1], problem.lowered()
    is_known = True if objective.weights is None else objective.weights > 0

    def is_plain(b: Any) -> bool:
        is_array = isinstance(b, np.ndarray) and b.dtype.kind in "fiu" and not hasattr(b, "unit")
        is_whole = is_array and b.size == problem.data.size and not np.ma.is_masked(b)
        return is_whole and np.isfinite(b.ravel()).all(where=is_known)

    if not (
        suits_batch(problem, objective)
        and (places := [k for k, b in enumerate(chunk) if is_plain(b)])
    ):
        return rows
    check_derivatives(problem, np.zeros(math.prod(problem.dims)))
    batch = Batch(objective, np.array([chunk[k].ravel() for k in places], float))
    for k, row in zip(places, batch.solutions(problem.beta), strict=True):
        if row:
            dtype = check.working_dtype(check.exact(chunk[k]).dtype)
            rows[k] = row | {name: row[name].astype(dtype) for name in ("x", "residual")}
    for row in [row for row in rows if row][:1]:
        row["products"] = products()
    return rows


def _alone(problem: Problem, data: Any, options: dict[str, Any], measures: bool) -> Row:
    with check.collected_warnings() as said:
        try:
            result = solve(problem.replace(data=data), **options)
            is_known = measures or is_rule(problem.beta)
            row = {name: getattr(result, name) for name in _FIELDS[: None if is_known else 2]}
        except Exception as error:  # A user's model may raise anything on one set's data.
            return {"failure": str(error) or repr(error), "error": error, "doubts": []}
    row |= {"residual": result.residual, "products": result.products, "steps": result.iterations}
    row["doubts"] = [text for text, kind in said if kind is not check.ConvergenceWarning]
    return row if result.converged else row | {"failure": result.message}


def _with_median_beta(problem: Problem, rows: Iterator[Row]) -> Problem:
    if not (found := [problem.replace(beta=row["beta"]).betas for row in rows if "x" in row]):
        return problem
    return problem.replace(beta=problem.stated_beta(np.median(found, axis=0).tolist()))


def _joined(problem: Problem, rows: Sequence[Row]) -> Result:
    failures = _by_kind((k, row["failure"]) for k, row in enumerate(rows) if "failure" in row)
    fields = {name: _stacked([row.get(name) for row in rows]) for name in _FIELDS}
    if fields["x"] is None:
        fields["x"] = np.full((len(rows), *problem.dims), np.nan)
    return Result(
        converged=np.array(["failure" not in row for row in rows]),  # type: ignore[arg-type]
        message=failures or f"all {len(rows)} sets were solved",
        iterations=sum(row.get("steps", 0) for row in rows),
        products=sum(row.get("products", 0) for row in rows),
        **fields,
    )


def _stacked(values: Sequence[Any]) -> Any:
    """In the lists and dicts that each comes in, with NaN for `None`."""
    first: Any = next((value for value in values if value is not None), None)
    if isinstance(first, dict):
        return {key: _stacked([value and value[key] for value in values]) for key in first}
    if check.is_list(first):
        return type(first)(
            _stacked([value and value[k] for value in values]) for k in range(len(first))
        )
    if first is None:
        return None
    missing = np.full_like(first, np.nan, np.result_type(first, np.float32))
    return np.array([missing if value is None else value for value in values])


def _by_kind(told: Any) -> str:
    """The first of each kind of message, and the sets that have one."""
    kinds: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for number, text in told:
        kinds["".join(filter(str.isalpha, text))[:24]].append((number, text))
    lines = []
    for each in kinds.values():
        numbers = ", ".join(str(number) for number, _ in each[:5])
        more = f" and {len(each) - 5} more" * (len(each) > 5)
        lines.append(f"in set{'s' * (len(each) > 1)} {numbers}{more}: {each[0][1]}")
    return "; ".join(lines)
