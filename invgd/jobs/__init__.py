"""From a file to a file: frames, the memory budget, tiles on threads or a cluster, and resuming."""
