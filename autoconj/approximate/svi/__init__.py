"""svi. `fit` is the public call and `run` its loop; a step is `sums` and then `step`."""
