"""Parquet files, through pyarrow."""

from pathlib import Path

from torchep.readers.cells import from_dataframe
from torchep.readers.guards import check_unpacked, damaged, extra, parsing
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table


def tables(path: Path, options: ReadOptions) -> list[Table]:
    parquet, size = extra("pyarrow.parquet", "parquet"), path.stat().st_size
    with parsing("Parquet"), path.open("rb") as file:
        meta = parquet.read_metadata(file)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        rows = max(meta.num_rows, sum(abs(group.num_rows) for group in groups))
        flat = [column for column in meta.schema if column.path == column.name]
        widths = sum(max(column.length or 0, 8) for column in flat)
        check_unpacked(max(rows * widths, sum(group.total_byte_size for group in groups)), size)
        # As dictionaries, long strings are not copied for every row.
        texts = [column.name for column in flat if column.physical_type == "BYTE_ARRAY"]
        reader = parquet.ParquetFile(file, read_dictionary=texts, page_checksum_verification=True)
        table = reader.read([column.name for column in flat], use_threads=False)
        table.validate(full=True)
        if table.num_rows != meta.num_rows:
            raise damaged("Parquet", "rows are missing")
        frame = table.replace_schema_metadata().to_pandas(use_threads=False)
        # pandas stores an evenly rising index as its ends alone.
        for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index.get("name") is not None:
                numbers = range(*(index[key] for key in ("start", "stop", "step")))
                if len(numbers) == len(frame):
                    frame = frame.set_axis(numbers).rename_axis(str(index["name"]))
    return [from_dataframe(frame, "Parquet")]
