"""Completely monotone functions that every part of the compiler must handle."""

MONOTONE = [
    "exp(-r/2)",
    "exp(-sqrt(r))",
    "(1 + r/4)**(-5/2)",
    "sech(sqrt(r))",
    "sech(sqrt(r))**2.7",
    "(1 + sqrt(3*r))*exp(-sqrt(3*r))",
    "(1 + sqrt(5*r) + 5*r/3)*exp(-sqrt(5*r))",
    "exp(-r**(3/4))",
    "exp(1 - sqrt(1 + r))",
    "0.9*exp(-r/2) + 0.1*exp(-r/50)",
    "1/(1 + sqrt(r))",
    "sqrt(r)/sinh(sqrt(r))",
    "tanh(sqrt(r))/sqrt(r)",
    "log(1 + r)/r",
    "(1 - exp(-r))/r",
    "erfc(sqrt(r))",
]
