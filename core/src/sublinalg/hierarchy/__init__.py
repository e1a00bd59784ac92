"""What a compressor of hierarchical matrices must do, and the parts it builds its result from.

Indices are put in `Request.order`, and halved again and again, down to the leaves of
`leaf_slots`. All nodes of a level have one size and one rank, so that a level is a few stacked
arrays; a node that needs less is padded.
"""

from sublinalg.hierarchy._form import Level
from sublinalg.hierarchy._protocol import HierarchicalCompressor, Request
from sublinalg.hierarchy._result import Hierarchical
from sublinalg.points import leaf_slots

__all__ = ["Hierarchical", "HierarchicalCompressor", "Level", "Request", "leaf_slots"]
