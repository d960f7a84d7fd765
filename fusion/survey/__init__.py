"""What a known track shows: the stations' biases and a GPS log's clock."""
