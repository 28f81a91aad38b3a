"""The code behind two commands. None of it is a tutorial, and you need not read it.

    convergence_study  the studies that the tutorials of the paper's four experiments can run
    own_mesh           the command `demo_gmsh.py`, which solves on a mesh of yours
    mesh_files         reads that mesh from a file of gmsh, or with `xdmf_files` from XDMF

The two commands share `command_line`, `results` and `pictures`.
"""
