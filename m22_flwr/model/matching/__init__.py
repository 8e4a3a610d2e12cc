"""Which tensor of the reference each one is coded against.

matcher  the choice for one tensor: by its name, or by its values
search   ties and nearest tensors, among many
"""
