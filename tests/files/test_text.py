import pytest

from simstudy.errors import InputError
from simstudy.files.text import read_text


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_form_of_unicode_gives_the_same_text(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes(f"{mark}a\r\né\rb\n".encode(encoding))
    assert read_text(tmp_path / "a") == "a\né\nb\n"


def test_a_study_or_plug_in_in_a_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "a").write_bytes("city\rQuébec\rMontréal\r".encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2 .*\n  Save it as UTF-8"):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(("name", "cause"), [("absent", "cannot read"), (".", "cannot read"), ("a", "line 2 .* NUL")])
def test_what_is_not_a_text_file_is_an_input_error(tmp_path, name, cause):
    (tmp_path / "a").write_bytes(b"a,b\n1,\0\0\0")
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name)
