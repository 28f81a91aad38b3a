"""The corrector problems, and the corrected basis that is built from their solutions.

Read `problem` and `submesh` first: they are the paper's equation (5.2) as it is written.

- `offline` runs the whole computation, and `basis` adds up its result.
- `blocks` eliminates the interior of each coarse cell, and `halo` fetches the blocks of a patch.
- `engines` chooses between `submesh` and the faster `condensed`. Both call MUMPS through `saddle`.
- `sources` computes the correctors of a load or of boundary data.
- `cost` estimates work and memory, and `balance` distributes the work among the ranks.
"""
