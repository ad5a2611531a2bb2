"""Plans for a nonlinear model. `planner` says in which order its parts are tried."""
