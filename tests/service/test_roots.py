"""Which paths a user may name. Every file here, inside the roots or not, is made by the test."""

import os

import pytest

from rulenmf.errors import InputError
from rulenmf_store import roots
from rulenmf_store.errors import SetupError
from rulenmf_store.settings import load_settings


@pytest.fixture
def top(tmp_path):
    top = tmp_path.resolve()
    for folder in ("data", "data/alice", "data/alice/open", "data/alice2", "data-2", "bob", "outside"):
        (top / folder).mkdir()
        (top / folder / "f").write_text(folder)
    (top / "bob" / "own").write_text("")
    (top / "via").symlink_to(top / "bob")
    return top


@pytest.fixture
def listed(top):
    return roots.parse(f"{top}/data/, alice={top}/data/alice:{top}/data/alice/open,bob = {top}/via")


def refusal(listed, user, path):
    with pytest.raises(InputError) as raised:
        roots.resolve(listed, user, str(path))
    assert (raised.value.code, raised.value.field) == ("path_not_allowed", "path")
    return str(raised.value).replace(str(path), "")


@pytest.mark.parametrize(
    ("folder", "users"),
    [
        ("data", "alice bob admin"),
        ("data/alice", "alice"),
        ("data/alice/open", "alice bob admin"),
        ("data/alice2", "alice bob admin"),
        ("data/alice2/../alice", "alice"),
        ("data/alice/..", "alice bob admin"),
        ("bob", "bob"),
        ("via", "bob"),
        ("data-2", ""),
        ("data/../outside", ""),
        ("data//.//../outside", ""),
    ],
)
def test_who_may_name_what(top, listed, folder, users):
    path = f"{top}/{folder}/f"
    for user in ("alice", "bob", "admin"):
        if user in users:
            assert roots.resolve(listed, user, path).path == os.path.realpath(path)
        else:
            assert refusal(listed, user, path) == refusal(listed, user, f"{path}-absent")


def test_a_link_is_followed_only_within_the_users_folders(top, listed):
    targets = ["outside/f", "outside/absent", "data/alice/f", "data/alice/absent", "outside"]
    for at, target in enumerate(targets):
        (top / "data" / f"link{at}").symlink_to(top / target)
    names = ["link0", "link1", "link2", "link3", "link4/f", "link4/absent", "ALICE/f"]
    assert len({refusal(listed, "bob", top / "data" / name) for name in names}) == 1
    assert "alice'" not in refusal(listed, "bob", top / "outside")
    assert roots.resolve(listed, "alice", f"{top}/data/link2").path == f"{top}/data/alice/f"


def test_a_relative_path_must_be_in_exactly_one_folder(top, listed):
    assert roots.resolve(listed, "bob", "own").path == f"{top}/bob/own"
    with pytest.raises(InputError, match="several of your folders"):
        roots.resolve(listed, "bob", "f")
    with pytest.raises(InputError, match="No such file"):
        roots.resolve(listed, "alice", "own")
    refusal(listed, "bob", "../outside/f")


def test_a_store_that_holds_a_private_folder_is_private(top, listed):
    (top / "data" / ".zgroup").write_text("{}")
    assert roots.resolve(listed, "alice", f"{top}/data").is_folder
    refusal(listed, "bob", top / "data")


def test_a_folder_listed_both_ways_is_private_to_all_who_are_named(top):
    listed = roots.parse(f"{top}/data:alice={top}/data:bob={top}/data")
    assert roots.resolve(listed, "alice", "f") == roots.resolve(listed, "bob", "f")
    assert "RULENMF_DATA_ROOTS" in refusal(listed, "carol", top / "data" / "f")


def test_it_is_off_by_default(top):
    assert "RULENMF_DATA_ROOTS" in refusal(load_settings().data_roots, "admin", top / "data" / "f")


@pytest.mark.parametrize("setting", ["alice:/data", "=/data", "alice=", '["/data"]'])
def test_a_misspelled_setting_is_refused_not_taken_as_open(monkeypatch, setting):
    monkeypatch.setenv("RULENMF_DATA_ROOTS", setting)
    with pytest.raises(SetupError, match=r"RULENMF_DATA_ROOTS.*USER=PATH"):
        load_settings()
