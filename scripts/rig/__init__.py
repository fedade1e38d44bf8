"""What scripts/faults and scripts/bench share: the service, its peers and a clock to judge them by, all on loopback."""
