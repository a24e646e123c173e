"""The sweep behind `gibbs`, and the moves that it is made of."""
