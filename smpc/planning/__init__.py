"""From a prediction to a certified plan. A planner keeps no state of a run."""
