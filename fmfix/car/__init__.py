"""What a mobile does with a link to its server: it computes its own fixes, or shows the server's."""
