"""The files that people type or save."""
