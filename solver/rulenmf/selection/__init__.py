"""The choices of the method `auto`, each made from the table's numbers. See docs/discovery.md."""

from rulenmf.selection.finding import Discovery, choose_k, discover

__all__ = ["Discovery", "choose_k", "discover"]
