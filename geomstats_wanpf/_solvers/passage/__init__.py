"""First passage: the laws of its time and place, for one equation or a family."""
