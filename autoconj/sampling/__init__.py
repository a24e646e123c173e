"""One chain driver, the Gibbs sampler, and the classic schemes."""
