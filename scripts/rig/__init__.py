"""What scripts/faults runs: the service, its peers and a clock to judge them by, all on loopback."""
