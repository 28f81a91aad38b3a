"""Whether a problem, a space or a solution can be trusted, and the choice of I_H."""
