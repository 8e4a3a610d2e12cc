"""Readers for what only stored payloads hold. Nothing writes these any more."""
