"""A scikit-learn network learns the digits over a compressed uplink."""
