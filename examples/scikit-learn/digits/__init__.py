"""A scikit-learn network learns the digits with both directions compressed."""
