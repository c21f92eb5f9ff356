"""Files are replaced whole and shared with their folder's group, and messages are safe to show and to paste."""

import os

import pytest

from controller.errors import UserError, with_path
from controller.files import replacing


def test_a_failure_leaves_the_old_content_and_nothing_else(tmp_path):
    (tmp_path / "file").write_text("old")

    def fail():
        with replacing(tmp_path / "file") as partial:
            partial.write_text("ne")
            raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match="/file'"):
        fail()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


@pytest.mark.parametrize(("folder", "file"), [(0o770, 0o660), (0o755, 0o600), (0o1777, 0o600)])
def test_only_a_groups_own_folder_shares_what_is_written_in_it(tmp_path, folder, file):
    tmp_path.chmod(folder)
    with replacing(tmp_path / "file") as partial:
        os.close(os.open(partial, os.O_CREAT, 0o600))
    assert (tmp_path / "file").stat().st_mode & 0o777 == file


def test_commands_in_a_message_can_be_pasted():
    message = "`wdpc reset`, `wdpc mode CONFIG off`, `wdpc init DIR`, `wdpc demo`, `wdpc check a.csv`"
    pasteable = "`wdpc reset 'my rig'`, `wdpc mode 'my rig' off`, `wdpc init DIR`, `wdpc demo`, `wdpc check a.csv`"
    assert with_path(message, "my rig") == with_path(pasteable, "my rig") == pasteable


def test_no_error_can_steer_the_terminal():
    assert str(UserError("Behälter \x1b[2J\r\x9b\nnext")) == "Behälter \\x1b[2J\\r\\x9b\nnext"
