"""BIOM 2: observations × samples in HDF5."""

from typing import Any

import h5py
from scipy import sparse

from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.formats.assay import assay_table, check_assay
from rulenmf.tables.formats.biom_json import metadata_columns, parse_json
from rulenmf.tables.formats.hdf5_parts import check_stored, texts
from rulenmf.tables.parsing.names import label
from rulenmf.tables.table import Table


def read_group(root: Any, options: ReadOptions, limits: Limits) -> Table:
    """The samples' metadata become covariates, and an observation's taxonomy its symbol."""
    observations, samples = root["observation"], root["sample"]
    stored, shape = observations["matrix"], (len(observations["ids"]), len(samples["ids"]))
    check_assay(limits, options, shape, stored["data"].size)
    check_stored(limits, observations, samples)
    matrix = sparse.csr_array(tuple(stored[part][()] for part in ("data", "indices", "indptr")), shape=shape)
    return assay_table(matrix, _side(observations), _side(samples), options, limits)


def _side(group: Any) -> dict[str, list[str]]:
    stored = group.get("metadata", {})
    if isinstance(stored, h5py.Dataset):  # version 2.0 kept them as one JSON text
        metadata = metadata_columns(parse_json(label(stored[0])) or [])
    else:
        metadata = {label(name).replace("@@SLASH@@", "/"): texts(part) for name, part in stored.items()}
    return {"id": texts(group["ids"])} | {name: cells for name, cells in metadata.items() if name != "id"}
