"""The unknowns of an equation from data, by the generalised method of moments (Hansen 1982)."""
