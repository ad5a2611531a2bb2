"""A problem over one window: the means and the covariances of its signals, under a policy."""
