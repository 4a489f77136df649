"""Packing pings, as their feed stated them, into compressed Parquet packets."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchmsvar.io import columns as col
from torchmsvar.io.cells import categorical
from torchmsvar.matching.pings import STATED_IDS, STATED_NUMBERS

_WIDE = ("time", col.LATITUDE, col.LONGITUDE)


class Packet(NamedTuple):
    """Some pings as Parquet bytes, with their number and their first and last times."""

    first: float
    last: float
    size: int
    content: bytes


def pack(pings: pd.DataFrame) -> Packet:
    """Compress one or more pings into a packet. A column that none of them has is left out."""
    ids = {name: pa.array(pings[name]).cast(pa.string()) for name in STATED_IDS if pings[name].notna().any()}
    numbers = {name: pings[name].to_numpy() for name in STATED_NUMBERS if pings[name].notna().any()}
    buffer = pa.BufferOutputStream()
    pq.write_table(
        pa.table(ids | numbers),
        buffer,
        compression="zstd",
        use_dictionary=list(ids),
        use_byte_stream_split=list(numbers),  # A bus's neighbouring times and places share their leading bytes.
        write_statistics=False,
        store_schema=False,
    )
    return Packet(pings["time"].min(), pings["time"].max(), len(pings), buffer.getvalue().to_pybytes())


def unpack(content: bytes) -> pa.Table:
    """Decompress a packet into a table, which has only the columns that were packed."""
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def joined(unpacked: Iterable[pa.Table]) -> pd.DataFrame:
    """Join one or more unpacked packets into one table of pings, with every column."""
    table = pa.concat_tables(unpacked, promote_options="default")
    columns = {}
    for name in STATED_IDS:
        text = table[name] if name in table.column_names else pa.chunked_array([pa.nulls(len(table), pa.string())])
        coded = text.dictionary_encode().combine_chunks()
        columns[name] = categorical(coded.indices.fill_null(-1).to_numpy(), coded.dictionary.to_pylist())
    for name in STATED_NUMBERS:
        values = table[name].to_numpy() if name in table.column_names else np.broadcast_to(np.nan, len(table))
        columns[name] = values.astype(float if name in _WIDE else np.float32)
    return pd.DataFrame(columns, copy=False)


def by_hour(pings: pd.DataFrame) -> Iterator[Packet]:
    """Pack pings into a packet for each hour, without repeats, and in the order that compresses best."""
    pings = pings.drop_duplicates().sort_values([col.VEHICLE, "time"], kind="stable")
    return (pack(of_hour) for _, of_hour in pings.groupby(pings["time"] // 3600))
