"""Tables as text: their encoding, their cells, their structure, and the way back."""
