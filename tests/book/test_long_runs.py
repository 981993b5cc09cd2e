"""Interruptions, full disks and clusters lose nothing."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import pytest

import merton_gpu as mg
from merton_gpu.book import streaming
from merton_gpu.book.journal import Journal

from ..helpers import COMMAND, PLAIN, ROOT, phoenix, rows_of, run_cli, write_book
from ..references.contracts import mild

EARLIER = "an earlier output\n"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture
def files(tmp_path):
    (out := tmp_path / "out.csv").write_text(EARLIER)
    return write_book(tmp_path / "book.csv", 200), out


@pytest.fixture
def priced(monkeypatch):
    """The sizes of the pieces priced; setting `stop_after` raises Ctrl-C at that many."""

    class Pieces(list):
        stop_after = None

    pieces, pricer = Pieces(), streaming.price_rows

    def counting(axes, contracts, *rest):
        if len(pieces) == pieces.stop_after:
            raise KeyboardInterrupt
        pieces.append(len(contracts))
        return pricer(axes, contracts, *rest)

    monkeypatch.setattr(streaming, "price_rows", counting)
    return pieces


def interrupt(capsys, files, priced):
    priced.stop_after = 1
    code, _, err = run_cli(capsys, "price", files[0], "-o", files[1], "--tol", 0.1)
    assert code == 130 and "--resume" in err and files[1].read_text() == EARLIER
    priced.stop_after = None


def test_resume_repeats_no_finished_row_and_ignores_a_torn_line(capsys, files, priced):
    book, out = files
    interrupt(capsys, files, priced)
    with Journal.path_for(out).open("a") as journal:
        journal.write("[[1.0, 2")
    assert run_cli(capsys, "price", book, "-o", out, "--tol", 0.1, "--resume")[0] == 0
    assert sum(priced) == 200
    assert out.read_text() == run_cli(capsys, "price", book, "--tol", 0.1)[1]
    assert sorted(path.name for path in out.parent.iterdir()) == ["book.csv", "out.csv"]


def test_resume_refuses_another_book_or_other_settings(capsys, files, priced):
    book, out = files
    interrupt(capsys, files, priced)
    saved = Journal.path_for(out).read_bytes()
    code, _, err = run_cli(capsys, "price", book, "-o", out, "--tol", 0.2, "--resume")
    assert code == 2 and "tol was 0.1 and is now 0.2" in err
    book.write_text(book.read_text().replace("0.05", "0.04"))
    code, _, err = run_cli(capsys, "price", book, "-o", out, "--tol", 0.1, "--resume")
    assert code == 2 and "the book has changed" in err
    assert (Journal.path_for(out).read_bytes(), out.read_text()) == (saved, EARLIER)


def test_the_journal_is_format_1(capsys, files, priced):
    interrupt(capsys, files, priced)
    header, piece = map(json.loads, Journal.path_for(files[1]).read_text().splitlines())
    assert header["format"] == 1 and len(header["book"]) == 64
    assert len(piece) == priced[0] and piece[0][8:] == ["ok", ""]


def heed_ctrl_c():
    """A shell starts background jobs, and so perhaps these tests, with the signal ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@posix_only
@pytest.mark.parametrize("kill", [signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGKILL", None)])
@pytest.mark.slow
def test_a_real_signal(capsys, files, kill):
    book, out = write_book(files[0], 1500), files[1]
    arguments, journal = ["price", str(book), "-o", str(out), "--tol", "0.01"], Journal.path_for(out)
    with subprocess.Popen(
        [*COMMAND, *arguments], cwd=ROOT, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
    ) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 1):
            time.sleep(0.002)
        process.send_signal(kill)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode != 0 and out.read_text() == EARLIER
    code, _, err = run_cli(capsys, *arguments, "--resume")
    assert code == 0 and "resuming after" in err
    assert [row["id"] for row in rows_of(out.read_text())] == list(map(str, range(1500)))


@posix_only
@pytest.mark.parametrize("largest_file", [10_000, 40_000], ids=["in the journal", "in the output"])
def test_a_full_disk(capsys, files, largest_file):
    import resource

    book, out = files
    arguments = ["price", str(book), "-o", str(out), "--tol", "0.1"]
    result = subprocess.run(
        [*COMMAND, *arguments],
        cwd=ROOT,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file,) * 2),
    )
    assert result.returncode == 2 and "File too large" in result.stderr and "Traceback" not in result.stderr
    assert out.read_text() == EARLIER
    assert sorted(path.name for path in out.parent.iterdir()) == ["book.csv", "out.csv", "out.csv.partial"]
    assert run_cli(capsys, *arguments, "--resume")[0] == 0 and len(rows_of(out.read_text())) == 200


@posix_only
def test_the_book_is_never_overwritten_and_two_runs_do_not_share_an_output(capsys, files):
    book, out = files
    os.link(book, link := book.with_name("link.csv"))
    assert "is the book itself" in run_cli(capsys, "price", book, "-o", link)[2]
    journal = Journal(out)
    assert "another run" in run_cli(capsys, "price", book, "-o", out)[2]
    journal.close(remove=True)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_book(capsys, tmp_path):
    peaks = []
    for count in (10, 2000, 5000):
        book = write_book(tmp_path / "book.csv", count, maturity=0)
        tracemalloc.start()
        run_cli(capsys, "price", book, "-o", tmp_path / "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@posix_only
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_prices(capsys, files):
    from distributed import Client, LocalCluster

    cases = [*mild(160, seed=15), (phoenix(maturity=0.5), PLAIN, (95, 99))]
    local = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with local, Client(local) as client:
        processes, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(5000):
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    os.kill(processes[busy[0]], signal.SIGKILL)
                    return killed.append(busy[0])
                time.sleep(0.005)
            return None

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        quotes = mg.price_many(cases, tol=1e-2, client=client)
        killer.join()
        assert killed and killed[0] not in client.nthreads()
        assert [q.price for q in quotes] == pytest.approx([q.price for q in mg.price_many(cases, tol=1e-2)], abs=1e-11)
        remote = run_cli(capsys, "price", files[0], "--tol", 0.1, "--scheduler", local.scheduler_address)
    assert remote[:2] == run_cli(capsys, "price", files[0], "--tol", 0.1)[:2]
