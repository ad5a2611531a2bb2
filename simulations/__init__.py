"""The paper's results, demos and benchmarks, all on the public interface of smpc."""
