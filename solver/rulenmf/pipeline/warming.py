"""Small jobs of each kind, so that no real one waits for a kernel to compile or a library to load."""

import numpy as np

from rulenmf import fitting
from rulenmf.options import Mine, MineOptions, Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.references.knowledge import Knowledge
from rulenmf.tables import Table, as_table


def warm_up() -> None:
    """Kernels are compiled once, and loaded from disk after that."""
    fitting.warm_up()
    table = as_table([[row % 7, row % 3, row] for row in range(40)])
    for task in (Task(k=2, rules=Mine(mine=MineOptions())), Task(k=2)):
        JobInput(task, table).analysis()


def compile_all() -> None:
    """For an installation: also the kernels of attribution, which a starting worker does not wait for."""
    warm_up()
    table = as_table([[1, 1, 1], [2, 2, 2], [3, 0, 3]])
    profiles = Knowledge(reference=Table(table.columns, np.eye(2, 3) + 1, row_ids=["a", "b"]))
    JobInput(Task(fixed=True), table, knowledge=profiles).analysis()
