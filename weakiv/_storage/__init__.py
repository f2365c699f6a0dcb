"""The stored format, and the reader of format 1.

Every pickle names ``weakiv._storage.restore`` and nothing else of ours, so that name is for good.
"""

from weakiv._storage.state import restore

restore.__module__ = __name__
