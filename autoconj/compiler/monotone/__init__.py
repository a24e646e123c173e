"""The evidence behind a certificate: a calculus that proves, and a search that refutes."""
