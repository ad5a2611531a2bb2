"""Short programs to copy. Each needs nothing but smpc, and saves any picture where it is run."""
