"""From a log to a model whose noise is sized on data that the fit did not see."""
