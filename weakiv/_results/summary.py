"""Where the pickles of format 1 look for ``Summary``."""

from weakiv._report.summary import Summary as Summary
