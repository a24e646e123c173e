"""Forms of log phi that keep their digits: rewriting, and series where that is not enough."""
