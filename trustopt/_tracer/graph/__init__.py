"""The operations of a recording, with their derivative rules."""
