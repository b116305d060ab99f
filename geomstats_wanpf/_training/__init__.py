"""The weak adversarial loss, the loop that minimises it, and the checks of its result."""
