"""Where and when values lie, and the conversion to the model's coordinates."""
