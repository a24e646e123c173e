"""`check_likelihood`: running code against its formulas, by independent means."""
