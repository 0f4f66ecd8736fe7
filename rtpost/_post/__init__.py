"""From a discrete eigenpair to a better one, and to error indicators."""
