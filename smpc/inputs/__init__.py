"""Read what users give: arrays, labelled tables, series and records."""
