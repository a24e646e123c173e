"""The experiments of the sampling papers, one file a paper, and `gibbs` against their schemes."""
