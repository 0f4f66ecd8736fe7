"""Interval arithmetic on simplices: what a formula can do between the points that sample it."""
