"""The single measurements that `speed/processes.py` starts, each in a process of its own."""
