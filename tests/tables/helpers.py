"""Small makers and readers of files for the tests of tables."""

import io
import zipfile

import numpy as np
from scipy import sparse

from rulenmf.limits import DEFAULT_LIMITS
from rulenmf.options import ReadOptions
from rulenmf.tables import Source, read_table


def read(data, limits=DEFAULT_LIMITS, **options):
    """`data` is a file's text or bytes, or a dict of them by name."""
    files = data if isinstance(data, dict) else {"": data}
    sources = [Source(name, io.BytesIO(as_bytes(content))) for name, content in files.items()]
    return read_table(sources, ReadOptions(**options), limits)


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


def content(table):
    """Ids and columns as plain lists, with None for missing."""
    columns = {
        name: [None if cell != cell else cell for cell in table.column(name).tolist()]
        for name in table.columns
    }
    return table.row_ids, columns


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def npy(array, **options):
    return written(lambda file: np.save(file, array, **options))


def npz(**arrays):
    return written(lambda file: np.savez(file, **arrays))


def zipped(files):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)

    return written(write)


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def xlsx(**sheets):
    import openpyxl

    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return written(workbook.save)


def warned(table, words):
    return any(words in warning for warning in table.warnings)


def measured(table):
    """Row ids, and the columns that would make X."""
    ids, columns = content(table)
    outside = {*table.text, *table.annotations, *table.left_out}
    return ids, {name: cells for name, cells in columns.items() if name not in outside}
