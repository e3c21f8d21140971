"""Every writer treats an older file as `open` would, and leaves no part of a new one."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import dchoice as dc
from dchoice.cli import main
from dchoice.decisions.design_file import write_cards
from tests.released import record

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes and links are POSIX's")
SAVED = Path(record.__file__).with_name("c29ce3d") / "logit.fit"
WRITERS = {
    "fit": lambda path: dc.load(SAVED).save(path),
    "docx": lambda path: dc.load(SAVED).to_word(path),
    "xlsx": lambda path: dc.load(SAVED).to_excel(path),
    "csv": lambda path: write_cards(pd.DataFrame({"price": [1, 2]}), path),
    "tex": lambda path: main(["compare", str(SAVED), "--table", str(path)]),
}


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("suffix", WRITERS)
def test_an_older_file_keeps_its_mode_and_its_links(suffix, link, tmp_path):
    real, other = tmp_path / f"real.{suffix}", tmp_path / f"other.{suffix}"
    real.touch()
    real.chmod(0o640)
    link(real, other)
    WRITERS[suffix](other)
    assert real.stat().st_size and real.samefile(other) and real.stat().st_mode & 0o777 == 0o640
    assert sorted(tmp_path.iterdir()) == [other, real]


def test_a_new_file_has_the_usual_mode_under_the_longest_name(tmp_path):
    (usual := tmp_path / "usual").touch()
    WRITERS["fit"](path := tmp_path / ("x" * 255))
    assert path.stat().st_mode == usual.stat().st_mode


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "cards.csv")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as end:
        WRITERS["csv"](pipe)
        assert end.read() == b"price\n1\n2\n" and pipe.is_fifo()


def test_ctrl_c_on_the_command_line_leaves_no_draft(tmp_path):
    code = """import signal, sys
from dchoice.io.writing import replacing
signal.signal(signal.SIGINT, signal.SIG_DFL)
with replacing(sys.argv[1]):
    signal.raise_signal(signal.SIGINT)"""
    ended = subprocess.run([sys.executable, "-c", code, tmp_path / "fit"], capture_output=True)
    assert (ended.returncode, ended.stderr) == (-signal.SIGINT, b"") and not os.listdir(tmp_path)
