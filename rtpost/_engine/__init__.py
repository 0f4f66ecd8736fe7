"""What the spectrum, the postprocess and the estimates ask of an engine."""
