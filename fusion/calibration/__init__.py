"""What a known track shows: the reference's place, the stations' biases, and a GPS log's clock."""
