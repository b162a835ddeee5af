import pytest

from voltvar.errors import InputError
from voltvar.tables.text import read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (path := tmp_path / "a").write_bytes(f"Subestação €{line_end}two{line_end}".encode(encoding))
    assert read_text(path) == "Subestação €\ntwo\n"


def test_a_stray_byte_leaves_the_utf8_around_it_whole(tmp_path):
    (path := tmp_path / "a").write_bytes("ação ação ".encode() + b"\xe9")
    assert read_text(path) == "ação ação é"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"x" * 101, "larger than the limit"),
        (b"\x89PNG\r\n\x00\x01\x02 and more", "binary"),
        (b"\xff\xfea", "cut short"),
    ],
)
def test_what_is_not_text_is_refused_by_name(tmp_path, data, cause):
    (path := tmp_path / "odd").write_bytes(data)
    with pytest.raises(InputError, match=f"odd.*{cause}"):
        read_text(path, max_bytes=100)


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
