"""Stage 3: certify phi, by a calculus that proves and a search that refutes."""
