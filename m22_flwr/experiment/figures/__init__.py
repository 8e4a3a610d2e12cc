"""The paper's two figures that need no federation: fitted laws, and levels against M."""
