"""Net offload of the controller, its rivals and its ablations on real traces."""
