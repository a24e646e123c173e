"""Stage 4: rewrite formulas to keep their digits, with series where logarithms are not enough."""
