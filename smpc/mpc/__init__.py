"""Control on top of the general program: models, problems, plans and controllers."""
