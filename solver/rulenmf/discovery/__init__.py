"""The factors that a table holds, with every choice made from its numbers. See docs/discovery.md."""

from rulenmf.discovery.finding import Discovery, choose_k, discover
from rulenmf.discovery.kinds import has_depth
from rulenmf.discovery.model import Model, place
from rulenmf.discovery.shape import MAX_K

__all__ = ["MAX_K", "Discovery", "Model", "choose_k", "discover", "has_depth", "place"]
