"""From a stream of IQ to timestamped blocks, one station each."""
