"""The adaptive controller: a receding horizon with a feedback loop around its safe rate."""
