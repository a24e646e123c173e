"""What several stages use: ranges and test points, precise evaluation, code printing, time limits."""
