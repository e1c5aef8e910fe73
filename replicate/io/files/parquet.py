"""Parquet and Arrow IPC files, read a slice at a time."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from replicate.columns.kinds import Kind
from replicate.errors import ReplicateError, first_line
from replicate.io.files.parts import Part, require_same_columns, way_to_choose
from replicate.io.files.stacked_columns import Stacked
from replicate.io.foreign_frames import as_declared, categorical_in_pandas, dictionary_of, from_arrow
from replicate.io.plan import Plan, named
from replicate.io.source import Source, batch_rows, explaining, in_chunks, stream
from replicate.io.stored import PARQUET_KEY


def _extension_of(field: Any) -> str:
    """Arrow makes an extension a type only once its library has been loaded."""
    written: bytes = (field.metadata or {}).get(b"ARROW:extension:name", b"")
    return getattr(field.type, "extension_name", None) or written.decode()


class ParquetFile:
    """Polars passes over the order of categories that pandas and R write, so Arrow is asked for it."""

    def __init__(self, part: Part, partition: Mapping[str, pl.Expr], path: Path | None = None) -> None:
        self.part, self._path = part, path or part.unpacked  # holding the part keeps its unpacked copy
        self.schema = self._scan().collect_schema()
        self.kinds: dict[str, Kind] = {}
        self._declared: dict[str, pl.Expr] = {}
        metadata = self._metadata()
        self.stored = metadata.get(PARQUET_KEY)
        if "pandas" in metadata or pl.Categorical in self.schema.dtypes():
            self._read_declarations()
        # Some programs keep a partition's column in the files too, and there it has its true type.
        self._partition = [value.alias(name) for name, value in partition.items() if name not in self.schema]
        self.schema.update(pl.select(self._partition).schema)

    def _scan(self) -> pl.LazyFrame:
        """Made for each read, since a scan that is kept remembers the layout of a file that may have changed."""
        return pl.scan_parquet(self._path, glob=False)

    def _metadata(self) -> Mapping[str, str]:
        return pl.read_parquet_metadata(self._path)

    def _arrow_schema(self) -> Any:
        import pyarrow.parquet

        return pyarrow.parquet.read_schema(self._path)

    def _arrow_table(self, name: str) -> Any:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(self._path) as file:
            return file.read([name])

    def _pandas_frame(self, name: str) -> Any:
        import pandas

        return pandas.read_parquet(self._path, columns=[name])

    def _read_declarations(self) -> None:
        import pyarrow

        schema = self._arrow_schema()
        categorical = categorical_in_pandas(schema)
        for field in schema:
            name, is_dictionary = field.name, pyarrow.types.is_dictionary(field.type)
            if isinstance(self.schema.get(name), pl.Enum | None):
                continue
            if is_dictionary and (field.type.ordered or name in categorical):
                levels = dictionary_of(self._arrow_table(name).column(0))
                empty, kind = as_declared(pl.Series(dtype=self.schema[name]), levels, ordered=field.type.ordered)
                self._declare(name, named(name).cast(pl.String).cast(empty.dtype), empty.dtype)
                if kind is not None and levels:
                    self.kinds[name] = kind
            elif name in categorical:  # Parquet keeps the order of no levels but text
                self.kinds[name] = Kind(is_category=True)
            elif _extension_of(field).startswith("pandas."):
                self._read_spans(name)

    def _read_spans(self, name: str) -> None:
        """Periods and intervals, which only pandas can spell. They are held in memory."""
        import pyarrow

        values = self._pandas_frame(name)
        column = from_arrow(pyarrow.Table.from_pandas(values, preserve_index=False))[0].to_series()
        self._declare(name, pl.lit(column), column.dtype)

    def _declare(self, name: str, values: pl.Expr, dtype: pl.DataType) -> None:
        if dtype != self.schema[name]:
            self._declared[name], self.schema[name] = values.alias(name), dtype

    def scan(self, names: Sequence[str]) -> pl.LazyFrame:
        scan = self._scan().with_columns(self._partition)
        return scan.select(self._declared.get(name, named(name)) for name in names)


class _ArrowFile(ParquetFile):
    def _scan(self) -> pl.LazyFrame:
        return pl.scan_ipc(self._path, glob=False)

    def _metadata(self) -> Mapping[str, str]:
        pairs = (self._arrow_schema().metadata or {}).items()
        return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in pairs}

    def _arrow_schema(self) -> Any:
        import pyarrow

        with pyarrow.OSFile(str(self._path)) as file:
            return pyarrow.ipc.open_file(file).schema

    def _arrow_table(self, name: str) -> Any:
        import pyarrow

        options = pyarrow.ipc.IpcReadOptions(included_fields=[self._arrow_schema().get_field_index(name)])
        with pyarrow.OSFile(str(self._path)) as file:
            return pyarrow.ipc.open_file(file, options=options).read_all()

    def _pandas_frame(self, name: str) -> Any:
        import pandas

        return pandas.read_feather(self._path, columns=[name])


def open_arrow(part: Part, partition: Mapping[str, pl.Expr]) -> ParquetFile:
    """The stream format cannot be read from the middle, so it is copied to Parquet."""
    import pyarrow.parquet

    try:
        with pyarrow.OSFile(str(part.unpacked)) as file:
            if file.read(6) == b"ARROW1":
                return _ArrowFile(part, partition)
            file.seek(0)
            batches, copy = pyarrow.ipc.open_stream(file), part.copy(".parquet", [])
            with pyarrow.parquet.ParquetWriter(copy, batches.schema, compression="lz4") as writer:
                for batch in batches:
                    writer.write_batch(batch)
    except (pyarrow.ArrowException, OSError) as error:
        raise ReplicateError(
            f"Cannot read {part.label}: {first_line(error)}. Check that it is whole, and is Arrow IPC or Feather 2."
        ) from error
    return ParquetFile(part, partition, copy)


class ParquetSource(Source):
    """Polars' own stream reads several row groups ahead on each thread, which can be gigabytes."""

    reads_quickly = True

    def __init__(self, files: Sequence[ParquetFile], label: str, stored: str | None) -> None:
        require_same_columns([file.part for file in files], [file.schema.names() for file in files])
        self._files, self.label, self.stored = files, label, stored
        self.names, self._stacked = self._files[0].schema.names(), dict[str, Stacked]()
        self.kinds = {name: kind for file in self._files for name, kind in file.kinds.items()}

    def _stacking(self, name: str) -> Stacked:
        if name not in self._stacked:
            files, way_out = self._files, way_to_choose([file.part for file in self._files])
            with explaining(f"read {self.label}"):
                self._stacked[name] = Stacked.of(
                    name, [file.schema[name] for file in files], lambda at: files[at].scan([name]), self.label, way_out
                )
        return self._stacked[name]

    def empty(self, columns: Sequence[str]) -> pl.DataFrame:
        return pl.DataFrame(schema={name: self._stacking(name).dtype for name in columns})

    def _scan(self, file: ParquetFile, names: Sequence[str]) -> pl.LazyFrame:
        scan = file.scan(names)
        if scan.collect_schema().dtypes() != [file.schema[name] for name in names]:
            file.part.require_unchanged()
        return scan.select(self._stacking(name).convert(name, file.schema[name]) for name in names)

    def _read(self, plan: Plan) -> Iterator[pl.DataFrame]:
        inputs = plan.inputs(self.names)
        if not plan.by_row(self.empty(inputs)):
            yield from stream(plan.apply(pl.concat([self._scan(file, inputs) for file in self._files])))
            return
        size = 3 * batch_rows(len(inputs))
        for file in self._files:
            scan = self._scan(file, inputs)
            for offset in range(0, file.scan(inputs[:1]).select(pl.len()).collect().item(), size):
                yield from in_chunks(plan.apply(scan.slice(offset, size)).collect())
