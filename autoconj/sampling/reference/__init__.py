"""The classic operators and schemes behind `mcmc`."""
