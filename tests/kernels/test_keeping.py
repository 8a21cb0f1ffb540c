"""The cache of compiled kernels. A new `Compiled` stands for a new process, where that will do."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from eblup.kernels import compiling, keeping, store
from eblup.kernels.compiling import Compiled
from eblup.kernels.one_way import sum_of_logs
from eblup.models.multilevel.kernel.families import FAMILIES, Binomial
from tests.problems import area_table

pytestmark = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="the cache needs POSIX modes")

VALUES = np.arange(1.0, 6)

# A wide model calls LAPACK, which a process that has lowered nothing has not yet found.
SCRIPT = """
import sys, jax, numpy, eblup.kernels.elimination as e, eblup.kernels.compiling as c
from eblup.cli import main
if sys.argv.pop() == "kept":
    c._compile = lambda *_, **__: sys.exit("compiled again")
print(c.compiled(e.gls_terms)(numpy.eye(20) + 1, numpy.ones(20)))
main()
"""


@pytest.fixture(autouse=True)
def compilations(tmp_path, monkeypatch):
    """What was compiled, with a private folder for the cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name in ("EBLUP_CACHE_HOME", "EBLUP_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    seen, real = [], compiling._compile
    monkeypatch.setattr(compiling, "_compile", lambda *a, **k: seen.append(1) or real(*a, **k))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield seen
    jax.config.update("jax_compilation_cache_dir", before)


def run(values=VALUES, **options):
    found = float(Compiled(sum_of_logs, **options)(values))
    assert found == pytest.approx(np.log(values).sum(), rel=1e-14)
    return found


def test_a_second_process_compiles_nothing_and_gives_the_same(tmp_path):
    area_table().to_csv(tmp_path / "areas.csv")
    options = ["--formula", "y ~ x", "--area", "area", "--variance", "v"]
    command = [sys.executable, "-c", SCRIPT, "fh", tmp_path / "areas.csv", *options]
    first, second = (
        subprocess.run([*command, state], cwd=Path(__file__).parents[2], capture_output=True)
        for state in ("empty", "kept")
    )
    assert (first.returncode, second.returncode) == (0, 0), second.stderr
    assert (first.stdout, first.stderr) == (second.stdout, second.stderr)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b"", lambda b: b[:-50] + bytes([b[-50] ^ 1]) + b[-49:]]
)
def test_a_damaged_entry_is_replaced(compilations, damage):
    first = run()
    (entry,) = store.folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (run(), run(), len(compilations)) == (first, first, 2)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(keeping, "_IMPORTED", "other source"),
        lambda patch: patch.setattr(keeping, "_processor", lambda: "another"),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setenv("XLA_FLAGS", " "),
    ],
)
def test_an_entry_serves_only_what_it_was_made_for(compilations, monkeypatch, change):
    run()
    change(monkeypatch)
    run()
    assert len(compilations) == 2


def test_each_shape_and_effort_has_its_own_entry(compilations):
    for _ in range(2):
        run(), run(VALUES[1:]), run(optimise_from=0)
    assert len(compilations) == len(list(store.folder().iterdir())) == 3


def test_a_kernel_is_named_by_what_it_holds_and_foreign_code_is_not_kept():
    def holding(value):
        def kernel():
            return value

        kernel.__module__ = "eblup.kernels.example"
        return keeping._entry(kernel, "")

    class Mine(Binomial): ...

    assert len({holding(value) for value in [0, 1, *FAMILIES.values()]}) == 2 + len(FAMILIES)
    assert holding(Binomial()) == holding(Binomial()) is not None
    assert holding(Mine()) is holding(VALUES) is holding(lambda: 1) is None


def test_nothing_is_kept_after_the_source_has_changed_under_the_process(monkeypatch):
    monkeypatch.setattr(keeping, "_source", lambda: "upgraded")
    run()
    assert not list(store.folder().iterdir())


def test_a_cache_that_the_caller_gave_jax_is_left_to_it(tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    assert keeping._entry(sum_of_logs, "") is None


@pytest.mark.parametrize("opened", [".", "eblup", "eblup/kernels"])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, compilations, opened):
    run()
    assert store.folder().stat().st_mode & 0o777 == 0o700
    (tmp_path / opened).chmod(0o777)
    run()
    assert len(compilations) == 2


def test_the_cache_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("EBLUP_NO_CACHE", "1")
    run()
    assert not list(tmp_path.iterdir())


def test_a_home_that_cannot_be_written_works(tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(store.tempfile, "NamedTemporaryFile", refuse)
    run()
    assert not list(store.folder().iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("EBLUP_CACHE_HOME", str(tmp_path / "file" / "cache"))
    assert store.folder() is None
    run()


def test_the_entries_unused_for_longest_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.write(tmp_path / name, bytes(1000))
        os.utime(tmp_path / name, (age, age))
    assert store.read(tmp_path / "a") == bytes(1000)
    store.write(tmp_path / "d", bytes(1000))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c", "d"]


def test_writers_side_by_side_never_show_a_reader_a_part(tmp_path):
    contents = [bytes([k]) * 200_000 for k in range(40)]
    with ThreadPoolExecutor(4) as pool:
        entry = tmp_path / "entry"
        found = list(pool.map(lambda own: store.write(entry, own) or store.read(entry), contents))
    assert set(found) <= set(contents)
    assert list(tmp_path.iterdir()) == [entry]
