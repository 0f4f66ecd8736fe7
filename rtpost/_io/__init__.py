"""Problem files, stored results and reports."""
