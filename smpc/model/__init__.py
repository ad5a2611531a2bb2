"""The plant and its noise: as the user states them, and in the form that smpc computes with."""
