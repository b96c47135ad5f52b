"""Speed, error and memory beside peers. Run with ``make benchmark ONLY="tucker cp"``."""
