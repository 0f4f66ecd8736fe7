"""The finite elements, and the functions that the engines hand to the other layers."""
