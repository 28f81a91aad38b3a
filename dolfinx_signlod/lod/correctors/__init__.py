"""The corrector problems, and the corrected basis that their solutions add up to.

Read `problem` and `submesh` first: they are the paper's equation (5.2) as it is written. The other
engine, `condensed`, gives the same correctors faster.
"""
