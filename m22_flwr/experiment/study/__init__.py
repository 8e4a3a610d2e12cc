"""Studies: a grid of curves and seeds, each of them an ordinary run in the study's folder."""
