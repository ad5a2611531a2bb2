"""`state_dict` and `load_state_dict`. docs/restarting.md describes the format."""
