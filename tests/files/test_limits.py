import bz2
import gzip
import io
import lzma
import shutil
import tracemalloc
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import design_based as db
from eblup import read_table
from eblup.files import limits, packed_sizes, unpacking
from eblup.files.table_file import Kind
from tests.files.formats import save
from tests.files.reading import DATA, column

REPEATED = pd.DataFrame({"area": ["a" * 2000] * 500, "y": 1.0})
STORED_ONCE = {
    "dictionary": lambda path: REPEATED.to_parquet(path),
    "categorical": lambda path: REPEATED.astype({"area": "category"}).to_parquet(path),
    "prefixes": lambda path: REPEATED.to_parquet(
        path, use_dictionary=False, column_encoding={"area": "DELTA_BYTE_ARRAY"}
    ),
    "fixed width": lambda path: pq.write_table(
        pa.table(REPEATED).cast(pa.schema({"area": pa.binary(2000), "y": pa.float64()})), path
    ),
    "shared strings": lambda path: REPEATED.to_excel(path, index=False, engine="xlsxwriter"),
    "shared strings of xls": lambda path: shutil.copy(DATA / "repeated.xls.gz", path),
    "strL": lambda path: REPEATED.to_stata(path, version=118, convert_strl=["area"]),
    "zsav": lambda path: pyreadstat.write_sav(REPEATED, path, compress=True),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:.*old .xls format")
@pytest.mark.parametrize("how", STORED_ONCE)
def test_text_that_is_stored_once_counts_for_every_row(how, monkeypatch):
    STORED_ONCE[how](path := Path("t.xlsx"))
    assert read_table(path)["area"].tolist() == REPEATED["area"].tolist()
    monkeypatch.setattr(limits, "MOST_BYTES", 500_000)
    assert path.stat().st_size < 100_000
    with pytest.raises(db.InputError, match="limit of .* unpacked"):
        read_table(path)
    if not how.startswith("shared strings"):  # a sheet is loaded whole
        assert column(path, "y", Kind.NUMBER)[0] == [1] * 500


def test_long_r_columns_are_counted_together_and_only_if_read():
    with pytest.raises(db.InputError, match="200,000,000 rows by 27 columns"):
        read_table(DATA / "wide.rds")
    assert read_table(DATA / "beside.rda")["area"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("members", [1, 20])
def test_a_packed_file_is_measured_before_it_is_kept(monkeypatch, members):
    content = b"a,1\n" * 5_000_000
    Path("t.gz").write_bytes(gzip.compress(content[: len(content) // members], 1) * members)
    monkeypatch.setattr(unpacking, "_KEPT_UNMEASURED", 2**20)
    assert unpacking.read_bytes(Path("t.gz")) == content
    monkeypatch.setattr(limits, "MOST_BYTES", len(content) - 1)
    tracemalloc.start()
    try:
        with pytest.raises(db.InputError, match="limit of .* unpacked"):
            read_table("t.gz")
        assert tracemalloc.get_traced_memory()[1] < len(content) / 4
    finally:
        tracemalloc.stop()


PACKERS = {
    "bzip2": (lambda content: bz2.compress(content, 1), packed_sizes.of_bzip2),
    "xz": (lambda content: lzma.compress(content, preset=0), packed_sizes.of_xz),
}
NUMBERS = b"".join(b"%d\n" % (i * i) for i in range(100_000))


@pytest.mark.parametrize(("pack", "stated"), PACKERS.values(), ids=PACKERS)
def test_a_file_is_refused_by_the_size_that_it_states(monkeypatch, pack, stated):
    packed = pack(NUMBERS)
    assert 0.7 * len(NUMBERS) < stated(io.BytesIO(packed)) <= len(NUMBERS)
    assert stated(io.BytesIO(pack(b"a,1\n") * 500)) <= 2000
    Path("t").write_bytes(packed)
    monkeypatch.setattr(unpacking, "_KEPT_UNMEASURED", 200_000)
    monkeypatch.setattr(limits, "MOST_BYTES", len(NUMBERS))
    assert unpacking.read_bytes(Path("t")) == NUMBERS
    # Unpacking as far as the limit would meet the damage first.
    middle = len(packed) // 2
    Path("t").write_bytes(packed[:middle] + bytes(100) + packed[middle + 100 :])
    monkeypatch.setattr(limits, "MOST_BYTES", int(0.7 * len(NUMBERS)))
    with pytest.raises(db.InputError, match="limit of .* unpacked"):
        read_table("t")


def test_the_end_of_a_gzip_file_that_was_cut_short_is_not_taken_for_its_size(monkeypatch):
    Path("t.gz").write_bytes(gzip.compress(b"a,1\n" * 100_000, 0)[:-100] + b"\xff" * 4)
    monkeypatch.setattr(unpacking, "_KEPT_UNMEASURED", 1000)
    with pytest.raises(db.InputError, match="incomplete gzip"):
        read_table("t.gz")


@pytest.mark.parametrize(
    ("ending", "step", "error"),
    [
        ("csv", "pyarrow.csv.read_csv", pa.ArrowMemoryError("malloc of size 64 failed")),
        ("parquet", "pyarrow.parquet.ParquetFile.read", pa.ArrowMemoryError("realloc failed")),
        ("rds", "rdata.parser.parse_data", MemoryError()),
        ("xlsx", "numpy.empty", MemoryError()),
        (
            "sav",
            "eblup.files.statistical.StatisticalFile._load",
            OSError("Unable to allocate memory"),
        ),
    ],
)
def test_running_out_of_memory_is_not_called_damage(monkeypatch, ending, step, error):
    def fail(*arguments, **options):
        raise error

    path = save(REPEATED[:2], f"t.{ending}")
    monkeypatch.setattr(step, fail)
    with pytest.raises(db.InputError, match=f"not enough memory to read t.{ending}"):
        read_table(path)
