"""The corrector problems, in both engines, and the basis that they give."""
