"""Whether a job is fitted in blocks, and how it then shares out its memory."""

import numpy as np

from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import LimitError
from rulenmf.limits import Limits
from rulenmf.options import SolverOptions, Task
from rulenmf.options.methods import METHODS
from rulenmf.pipeline.checks import FACTOR_ENTRY_BYTES, estimate_memory, matrix_bytes, total
from rulenmf.pipeline.problem import MAX_AUTO_K
from rulenmf.tables import Table

MIN_TALL_ROWS = 10_000  # A shorter table is fitted whole wherever it fits.
MIN_FILE_BYTES = 2**27  # So is a file with a smaller matrix.
MIN_SAMPLE_ROWS, MAX_SAMPLE_ROWS = 500, 20_000
USUAL_BLOCK_ENTRIES, FEW_BLOCKS, MANY_BLOCKS = 2_000_000, 8, 256

# Bytes at the peak, as measured.
SAMPLE_ENTRY_BYTES = 200  # for each entry of the sample
DENSE_CELL_BYTES, DENSE_ROWS, DENSE_COLUMNS = 120, 4_000, 2_000  # `auto` makes its choices on a dense part
BLOCK_ENTRY_BYTES = 60  # for each entry of a block that is being worked on
ROW_BYTES, LOADING_BYTES = 200, 36  # for each row of the result, and each entry of F


def fits_in_blocks(task: Task, table: Table, limits: Limits, *, has_cluster: bool) -> bool:
    """Raises LimitError for a tall table that does not fit in memory, if the method cannot use blocks."""
    solver, numbers = task.solver, table.numbers
    if table.n_rows <= MIN_SAMPLE_ROWS:
        return False
    needed = estimate_memory(numbers, _largest_k(task, table), 0, solver.traits)
    if solver.traits.discovers:  # Half of its dense part is already in the estimate.
        needed += _dense_row_bytes(table) * min(table.n_rows, DENSE_ROWS) // 2
    too_large = needed > limits.max_memory_bytes
    if not _can_use_blocks(solver):
        if too_large and not isinstance(task.k, str):
            _refuse(needed, limits)
        return False
    in_a_file = isinstance(numbers, StoredMatrix) and matrix_bytes(numbers) >= MIN_FILE_BYTES
    return too_large or (table.n_rows > MIN_TALL_ROWS and (has_cluster or in_a_file))


def _largest_k(task: Task, table: Table) -> int:
    return min(MAX_AUTO_K, len(table.columns)) if isinstance(task.k, str) else total(task.k)


def _can_use_blocks(solver: SolverOptions) -> bool:
    return solver.traits.fits_in_blocks and solver.optimizer == "auto"


def _refuse(needed: int, limits: Limits) -> None:
    able = ", ".join(name for name, traits in METHODS.items() if traits.fits_in_blocks)
    try:
        limits.check("max_memory_bytes", needed, "the job's estimated memory in bytes")
    except LimitError as error:
        advice = f"These methods can fit a larger table, if no optimizer is named: {able}."
        raise LimitError(f"{error} {advice}") from None


def check_memory(table: Table, k: int, n_rules: int, limits: Limits) -> None:
    """X can stay in its file, but the ids, the rules' rows and F are held whole."""
    needed = _held_bytes(table) + table.n_rows * (ROW_BYTES + LOADING_BYTES * k + n_rules)
    limits.check("max_memory_bytes", needed, f"the estimated memory in bytes, at k = {k},")


def sample_size(task: Task, table: Table, limits: Limits) -> int:
    """The rows on which the choices, the starts, the rules and their tests are worked out."""
    row_bytes = SAMPLE_ENTRY_BYTES * max(_entries(table) / table.n_rows, 1)
    rows = limits.max_memory_bytes / (row_bytes + FACTOR_ENTRY_BYTES * _largest_k(task, table))
    dense_rows = limits.max_memory_bytes / _dense_row_bytes(table)
    if task.solver.traits.discovers and dense_rows < DENSE_ROWS:
        rows = min(rows, dense_rows)
    return int(np.clip(rows, MIN_SAMPLE_ROWS, MAX_SAMPLE_ROWS))


def block_entries(table: Table, limits: Limits) -> int:
    """Enough blocks to share among workers, but not so many that their sums fill the network."""
    entries = _entries(table)
    wanted = np.clip(USUAL_BLOCK_ENTRIES, entries // MANY_BLOCKS, entries // FEW_BLOCKS)
    return max(1, min(int(wanted), limits.max_memory_bytes // (8 * BLOCK_ENTRY_BYTES)))


def blocks_at_once(table: Table, limits: Limits) -> int:
    """Those that are worked on take a quarter of the memory."""
    return limits.max_memory_bytes // (4 * BLOCK_ENTRY_BYTES * block_entries(table, limits))


def room_for_blocks(table: Table, limits: Limits) -> int:
    """The bytes of blocks that may be kept from one pass to the next."""
    return max(0, limits.max_memory_bytes // 4 - _held_bytes(table) - ROW_BYTES * table.n_rows)


def _dense_row_bytes(table: Table) -> int:
    return DENSE_CELL_BYTES * min(len(table.columns), DENSE_COLUMNS)


def _entries(table: Table) -> int:
    numbers = table.numbers
    return numbers.n_entries() if isinstance(numbers, StoredMatrix) else int(numbers.size)


def _held_bytes(table: Table) -> int:
    return 0 if isinstance(table.numbers, StoredMatrix) else matrix_bytes(table.numbers)
