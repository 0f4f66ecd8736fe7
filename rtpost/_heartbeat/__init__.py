"""A line on standard error whenever a run has been silent for long."""

from rtpost._heartbeat.watch import doing, heartbeat, print_progress

__all__ = ["doing", "heartbeat", "print_progress"]
