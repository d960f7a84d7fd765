"""The socket at which receivers connect."""
