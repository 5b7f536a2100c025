"""Handles to what the service keeps."""

from typing import Any, ClassVar, Self

from rulenmf_client._connection import SLOW, Connection


class Stored:
    """Something on the service. `info` is its document, as HTTP last gave it."""

    _route: ClassVar[str]
    _shown: ClassVar[tuple[str, ...]]

    def __init__(self, connection: Connection, info: dict[str, Any]) -> None:
        self._connection = connection
        self.id: str = info["id"]
        self.info = info

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={self.info.get(name)!r}" for name in ("id", "name", *self._shown))
        return f"{type(self).__name__}({shown})"

    def refresh(self) -> Self:
        """Fetch `info` again. Raises `NotFoundError` if it was deleted."""
        return self._update("GET")

    def rename(self, name: str | None) -> Self:
        """Set the name, or remove it with None."""
        return self._update("PATCH", json={"name": name})

    def share(self, shared: bool = True) -> Self:
        """Let everyone with a key read it, or take that back."""
        return self._update("PATCH", json={"shared": shared})

    def delete(self) -> None:
        """Remove it for good. Jobs that were made from a dataset or a rule set are not affected."""
        self._connection.send("DELETE", self._path())

    def _path(self, *below: str) -> str:
        return "/".join((self._route, self.id, *below))

    def _update(self, method: str, *below: str, **request: Any) -> Self:
        self.info = self._connection.json(method, self._path(*below), **request)
        return self

    def _get(self, *below: str, **params: Any) -> bytes:
        return self._connection.send("GET", self._path(*below), params=params, timeout=SLOW).content


class Dataset(Stored):
    """A table that was uploaded or registered. Give it in place of the data, to any number of jobs."""

    _route, _shown = "datasets", ("n_rows", "n_columns")


class RuleSet(Stored):
    """Uploaded rules. Give it as `rules`."""

    _route, _shown = "rulesets", ("n_rules", "coverage")

    def rules_text(self) -> str:
        """The rules in rulenmf's own language, to edit and send again."""
        return self._get("rules").decode()
