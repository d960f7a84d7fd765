"""What a known track shows: the stations' biases, a GPS log's clock, and a transmitter's place."""
