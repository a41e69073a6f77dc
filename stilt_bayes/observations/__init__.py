"""What was observed, as a linear map of the output, with its noise and the simulator's discrepancy."""
