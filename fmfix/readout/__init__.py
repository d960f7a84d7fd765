"""Where fixes go: terminal, files, map and sockets."""
