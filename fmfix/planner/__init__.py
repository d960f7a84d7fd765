"""Choose the stations of a site from a list of transmitters."""
