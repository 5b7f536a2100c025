"""Finding jobs and studies by name, table and status."""

import pytest

from tests.harness import ended, ok

TABLE = b"a,b\n1,2\n3,1\n"


@pytest.mark.parametrize("kind", ["jobs", "studies"])
def test_a_search_finds_part_of_a_name_or_of_a_tables_name(service, http, kind):
    def submit(client, name, file):
        fields = {"k": 1, "solver": "plain", "name": name}
        return ok(client.post(f"/v1/{kind}", files={"matrix": (file, TABLE)}, data=fields), 202)

    def found(**search):
        return [(each["name"], each["table"]) for each in ok(http.get(f"/v1/{kind}", params=search))["items"]]

    first, second, third = ("Zebra 100%", "yak_counts"), ("yak again", "quagga"), (None, "yak-counts")
    for name, table in (first, second, third):
        ended(http, submit(http, name, f"{table}.csv"), kind)
    with service.new_user() as other:
        submit(other, "zebra", "yak.csv")

    assert found(name="zEBRA") == found(name="0%") == found(table="k_c") == [first]
    assert found(table="YAK") == [third, first]
    assert found(table="quagga.csv") == found(name="yak", table="quag") == [second]
    assert found(search=" yak ") == [third, second, first]
    assert found(search="yak\0") == []
    if kind == "jobs":
        assert (found(search="zebra", status="succeeded"), found(search="zebra", status="failed")) == (
            [first],
            [],
        )
