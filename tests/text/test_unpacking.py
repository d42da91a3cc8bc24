import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from terrakin.errors import InputError
from terrakin.text.decoding import stream_lines


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/", "")
        archive.writestr("folder/a.txt", data)
        archive.writestr("__MACOSX/folder/._a.txt", "resource fork")
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_packed_file_is_read_and_a_cut_one_refused(pack, tmp_path):
    path = tmp_path / "a.zip"
    path.write_bytes(pack(b"one\ntwo\n"))
    assert list(stream_lines(path)) == [(1, "one"), (2, "two")]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        list(stream_lines(path))
