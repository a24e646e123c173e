"""`gibbs` against NumPyro's NUTS and BlackJAX's mGrad, in effective draws per second."""
