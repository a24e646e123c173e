"""What emitted code runs on: compiled likelihoods, supports and the tilted family."""
