"""For a plugin that brings a new kind of storage: subclass `Source`, and open it with
`Matrix.from_source`."""

from sublinalg.sources._source import Blocks, Meter, Source, Traits

__all__ = ["Blocks", "Meter", "Source", "Traits"]
