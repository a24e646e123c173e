"""svi's second stage: from a fit through inducing points to one that uses nearby rows too."""
